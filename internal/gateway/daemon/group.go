package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/gateway/config"
	"github.com/hdfslun/hdfslun/internal/gateway/status"
	"github.com/hdfslun/hdfslun/lun"
)

// group is one target with its LUNs. Daemon.mu guards all but its name.
type group struct {
	name  string
	want  config.Target
	state status.State
	disks disks // nil unless the group is active; one that was fenced is missing

	redirect string   // where a standby sends initiators
	portals  []string // of the other gateways
	older    string   // one of those that knows only an older store format
}

// disks are the open LUNs of a group.
type disks map[admin.Ref]*lun.LUN

func (d *Daemon) allGroups() []*group {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.sortedGroups()
}

// sortedGroups needs mu.
func (d *Daemon) sortedGroups() []*group {
	return slices.SortedFunc(maps.Values(d.groups), func(a, b *group) int { return cmp.Compare(a.name, b.name) })
}

// view returns a copy of g as it is now.
func (d *Daemon) view(g *group) group {
	d.mu.Lock()
	defer d.mu.Unlock()
	now := *g
	now.disks = maps.Clone(g.disks)
	return now
}

// optionsOf returns how a LUN is opened.
func (d *Daemon) optionsOf(l config.LUN) lun.Options {
	options := d.config.Options
	options.Takeover = options.Takeover && !d.isReady()
	if l.WriteCache != nil {
		options.WriteThrough = !*l.WriteCache
	}
	return options
}

// openAll opens all of luns or none.
func (d *Daemon) openAll(ctx context.Context, luns []config.LUN) (disks, error) {
	opened, err := d.open(ctx, luns)
	if err != nil {
		return nil, errors.Join(err, within(closeLimit, opened.close))
	}
	return opened, nil
}

// open opens as many of luns as it can.
func (d *Daemon) open(ctx context.Context, luns []config.LUN) (disks, error) {
	opened := disks{}
	err := inParallel(luns, func(l config.LUN) error {
		disk, err := d.openOne(ctx, l)
		if err == nil {
			d.mu.Lock()
			defer d.mu.Unlock()
			opened[refOf(l)] = disk
		}
		return err
	})
	return opened, err
}

func (d *Daemon) openOne(ctx context.Context, l config.LUN) (*lun.LUN, error) {
	if l.Snapshot != "" {
		return d.pool.OpenSnapshot(ctx, l.Name, l.Snapshot)
	}
	disk, err := d.pool.Open(ctx, l.Name, d.optionsOf(l))
	if _, owned := errors.AsType[*lun.OwnedError](err); owned {
		return nil, fmt.Errorf("%w: stop that daemon, or add --takeover to replace it", err)
	}
	if err != nil {
		return nil, err
	}
	d.sweepExports(ctx, l.Name, disk)
	return disk, nil
}

// sweepExports deletes the snapshots that the exports of a LUN's earlier owners have left behind.
func (d *Daemon) sweepExports(ctx context.Context, name string, disk *lun.LUN) {
	if err := d.service.SweepExports(ctx, name, disk); err != nil && ctx.Err() == nil && disk.Err() == nil {
		d.log.Warn("could not look for the snapshots of interrupted exports", "lun", name, "error", err)
	}
}

// close flushes the LUNs and hands them over. One that was fenced has nothing left to flush.
func (open disks) close(ctx context.Context) error {
	return inParallel(slices.Collect(maps.Keys(open)), func(ref admin.Ref) error {
		switch err := open[ref].Close(ctx); {
		case err == nil, errors.Is(err, lun.ErrFenced):
			return nil
		case errors.Is(err, context.DeadlineExceeded):
			return fmt.Errorf("closing LUN %s: %w", ref, lun.ErrStalled)
		default:
			return fmt.Errorf("closing LUN %s: %w", ref, err)
		}
	})
}

// attach makes g active, and serves the opened LUNs beside those that it has. They are g's even after an error.
func (d *Daemon) attach(ctx context.Context, g *group, opened disks) error {
	d.mu.Lock()
	if g.disks == nil {
		g.disks = disks{}
	}
	maps.Copy(g.disks, opened)
	g.state, g.redirect = status.Active, ""
	d.mu.Unlock()

	for ref, disk := range opened {
		go d.watchBlank(disk)
		go func() {
			if <-disk.Done(); !errors.Is(disk.Err(), lun.ErrClosed) && d.view(g).disks[ref] == disk {
				d.coordinator.lost(g, ref, disk)
			}
		}()
	}
	return d.publish(ctx)
}

// detach stops serving those of g's LUNs that match, and returns them, still open. If none is left, g takes state.
func (d *Daemon) detach(ctx context.Context, g *group, matches func(admin.Ref) bool, state status.State) disks {
	gone := disks{}
	d.mu.Lock()
	for ref, disk := range g.disks {
		if matches(ref) {
			gone[ref] = disk
			delete(g.disks, ref)
		}
	}
	if len(g.disks) == 0 {
		g.disks, g.state = nil, state
	}
	d.mu.Unlock()

	ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), drainLimit)
	defer cancel()
	if err := d.publish(ctx); err != nil {
		// Closing the LUNs ends those commands, and none of their writes lands afterwards.
		d.log.Warn("commands were still running on a LUN that was withdrawn", "target", g.name, "error", err)
	}
	return gone
}

func everyLUN(admin.Ref) bool { return true }
