package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/gateway/config"
	"github.com/hdfslun/hdfslun/lun"
)

// plan returns the targets that the daemon should have. It changes nothing in the store. The caller holds changing.
func (d *Daemon) plan(ctx context.Context, file *config.File) ([]config.Target, error) {
	wanted, err := d.planSome(ctx, file, everyTarget)
	if err != nil {
		return nil, err
	}
	return wanted, d.guard.checkTargets(file, wanted)
}

// planSome is plan for the targets that matter, without the check of their policies.
func (d *Daemon) planSome(ctx context.Context, file *config.File, matters func(config.Target) bool) ([]config.Target, error) {
	infos, err := d.pool.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("listing the LUNs of %s: %w", d.store.Location, err)
	}
	return d.planner.planFor(infos, file, matters)
}

// followStore plans anew with the file that is in force.
func (d *Daemon) followStore(ctx context.Context) error {
	if err := d.changing.Acquire(ctx, 1); err != nil {
		return err
	}
	defer d.changing.Release(1)
	return d.replan(ctx, d.exports.currentFile())
}

// replan makes the daemon serve what file and the store now call for, and drops no session that is still allowed.
// If the plan is at fault nothing changes; a LUN that does not open stops no other. The caller holds changing.
func (d *Daemon) replan(ctx context.Context, file *config.File) error {
	wanted, err := d.plan(ctx, file)
	if err != nil {
		return err
	}
	d.exports.setFile(file)

	// What leaves goes first, so that a LUN can move from one target to another.
	err = d.lower(ctx, func(g *group, ref admin.Ref) bool {
		return !slices.ContainsFunc(wanted, func(t config.Target) bool { return t.Name == g.name && has(t, ref) })
	})
	if err = errors.Join(err, d.raise(ctx, wanted, everyTarget)); err != nil {
		return appliedInPart{err}
	}
	return nil
}

// lower takes the LUNs that match out of their groups, and removes a group that is left with none.
func (d *Daemon) lower(ctx context.Context, matches func(*group, admin.Ref) bool) error {
	return inParallel(d.exports.allGroups(), func(g *group) error {
		old := d.exports.view(g).want
		rest := only(old, func(ref admin.Ref) bool { return !matches(g, ref) })
		switch len(rest.LUNs) {
		case 0:
			return d.remove(ctx, g)
		case len(old.LUNs):
			return nil
		}
		d.exports.setWant(g, rest)
		return d.coordinator.update(ctx, g, old)
	})
}

func everyTarget(config.Target) bool { return true }

// raiseFirst is raise for the start, which fails if another gateway has one of the LUNs, or if none can be served.
func (d *Daemon) raiseFirst(ctx context.Context, wanted []config.Target) error {
	err := d.raise(ctx, wanted, everyTarget)
	if err != nil && (ctx.Err() != nil || d.exports.anyOwnedElsewhere() || len(d.exports.allGroups()) == 0) {
		return err
	}
	for _, f := range d.exports.allFailures() {
		if errors.Is(f.err, lun.ErrDamaged) {
			d.log.Error("a damaged LUN is not served: run `hdfslun check`", "target", f.want.Name, "error", f.err)
		} else {
			d.log.Error("a LUN is not served, and will be tried again", "target", f.want.Name, "error", f.err)
		}
	}
	return nil
}

// raise starts or updates a group for each of wanted, which is the plan for the targets that matter. Those whose LUNs
// exist come first, so that a start that is refused has made nothing.
func (d *Daemon) raise(ctx context.Context, wanted []config.Target, matters func(config.Target) bool) error {
	d.exports.dropFailures(func(f failure) bool {
		return matters(f.want) && !slices.ContainsFunc(wanted, func(t config.Target) bool { return t.Name == f.want.Name })
	})
	var whole, incomplete, made []config.Target
	for _, want := range wanted {
		if slices.ContainsFunc(want.LUNs, d.planner.isNew) {
			incomplete = append(incomplete, want)
		} else {
			whole = append(whole, want)
		}
	}
	raiseOne := func(want config.Target) error {
		err := d.raiseOne(ctx, want)
		d.exports.noteOutcome(want, err)
		return err
	}
	err := inParallel(whole, raiseOne)
	if !d.ready.Load() && d.exports.anyOwnedElsewhere() {
		return err
	}
	for _, want := range incomplete {
		if createErr := d.planner.createMissing(ctx, d.pool, want); createErr == nil {
			made = append(made, want)
		} else {
			if rest := only(want, func(ref admin.Ref) bool { return d.planner.existed[ref.LUN] }); len(rest.LUNs) > 0 {
				createErr = errors.Join(createErr, d.raiseOne(ctx, rest))
			}
			d.exports.noteOutcome(want, createErr)
			err = errors.Join(err, createErr)
		}
	}
	return errors.Join(err, inParallel(made, raiseOne), d.exports.publish(ctx))
}

func (d *Daemon) raiseOne(ctx context.Context, want config.Target) error {
	var names []string
	for _, l := range want.LUNs {
		names = append(names, l.Name)
	}
	if err := d.memory.Remember(names...); err != nil {
		return err
	}

	g, old, isNew := d.exports.enlist(want)
	if !isNew {
		return d.coordinator.update(ctx, g, old)
	}
	err := d.coordinator.start(ctx, g)
	if err != nil && len(d.exports.view(g).disks) == 0 {
		return errors.Join(err, within(closeLimit, func(ctx context.Context) error { return d.remove(ctx, g) }))
	}
	return err
}

// remove ends a group, and with it the target.
func (d *Daemon) remove(ctx context.Context, g *group) error {
	err := d.coordinator.stop(ctx, g)
	d.exports.delist(g, d.pool)
	return errors.Join(err, within(drainLimit, d.exports.publish))
}

func has(t config.Target, ref admin.Ref) bool {
	return slices.ContainsFunc(t.LUNs, func(l config.LUN) bool { return refOf(l) == ref })
}

// only returns t with just the LUNs to keep.
func only(t config.Target, keep func(admin.Ref) bool) config.Target {
	t.LUNs = slices.DeleteFunc(slices.Clone(t.LUNs), func(l config.LUN) bool { return !keep(refOf(l)) })
	return t
}
