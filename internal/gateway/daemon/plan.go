package daemon

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/gateway/config"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/target"
)

const (
	targetPrefix = "iqn.2026-12.local.hdfslun:"
	firstLUN     = "disk0" // what an empty store gets
)

func refOf(l config.LUN) admin.Ref { return admin.Ref{LUN: l.Name, Snapshot: l.Snapshot} }

// ownTargetName is the name of the target that has one LUN and is not in the config file. iSCSI names have no "@".
func ownTargetName(ref admin.Ref) string {
	return targetPrefix + strings.Replace(ref.String(), "@", ":", 1)
}

func ownTarget(file *config.File, l config.LUN) config.Target {
	name := ownTargetName(refOf(l))
	return config.Target{Name: name, Policy: file.PolicyFor(name), LUNs: []config.LUN{l}}
}

// targetOf returns the one of targets that has a LUN, or nil.
func targetOf(targets []config.Target, ref admin.Ref) *config.Target {
	for i, t := range targets {
		if has(t, ref) {
			return &targets[i]
		}
	}
	return nil
}

func (c Config) specOf(l config.LUN) lun.Spec {
	return admin.WithDefaults(lun.Spec{Size: l.Size, ChunkSize: l.ChunkSize, SectorSize: l.SectorSize, Compression: l.Compression}, c.Spec)
}

// named returns the targets that the file and --lun ask for.
func (d *Daemon) named(file *config.File) []config.Target {
	wanted := slices.Clone(file.Targets)
	for _, l := range d.config.LUNs {
		if targetOf(wanted, refOf(l)) == nil {
			wanted = append(wanted, ownTarget(file, l))
		}
	}
	return wanted
}

// plan returns the targets that the daemon should have. It changes nothing in the store. The caller holds changing.
func (d *Daemon) plan(ctx context.Context, file *config.File) ([]config.Target, error) {
	wanted, err := d.planSome(ctx, file, everyTarget)
	if err != nil {
		return nil, err
	}
	return wanted, d.checkTargets(file, wanted)
}

// planSome is plan for the targets that matter, without the check of their policies.
func (d *Daemon) planSome(ctx context.Context, file *config.File, matters func(config.Target) bool) ([]config.Target, error) {
	infos, err := d.pool.List(ctx)
	if err != nil {
		return nil, fmt.Errorf("listing the LUNs of %s: %w", d.store.Location, err)
	}
	return d.planFor(infos, file, matters)
}

// planFor is planSome for a store that has the LUNs of infos.
func (d *Daemon) planFor(infos []lun.Info, file *config.File, matters func(config.Target) bool) (planned []config.Target, err error) {
	stored := map[string]lun.Info{}
	for _, info := range infos {
		stored[info.Name], d.existed[info.Name] = info, true
	}
	wanted, err := d.wishes(file, stored)
	if err != nil {
		return nil, err
	}
	var deleted error
	for _, want := range wanted {
		if !matters(want) {
			continue
		}
		luns := want.LUNs
		want.LUNs = nil
		for _, l := range luns {
			if err := d.checkNotDeleted(l, file); err != nil {
				deleted = err
			} else if keep, err := d.checkLUN(l, stored); err != nil {
				return nil, err
			} else if keep {
				want.LUNs = append(want.LUNs, l)
			}
		}
		if len(want.LUNs) > 0 {
			planned = append(planned, want)
		}
	}
	if len(planned) == 0 && !d.isReady() {
		return nil, deleted
	}
	return planned, nil
}

// wishes returns all the targets that are asked for, whether or not their LUNs exist.
func (d *Daemon) wishes(file *config.File, stored map[string]lun.Info) ([]config.Target, error) {
	d.mu.Lock()
	added, starting := maps.Clone(d.added), !d.ready
	d.mu.Unlock()

	wanted, others := d.named(file), slices.Sorted(maps.Keys(added))
	if len(wanted) == 0 {
		others = slices.Sorted(maps.Keys(stored))
	}
	if len(wanted) == 0 && starting {
		lost := slices.DeleteFunc(d.known(), func(name string) bool { return d.existed[name] })
		switch {
		case len(stored) == 0 && len(lost) > 0 && !d.config.Create:
			return nil, d.vanished(lost...)
		case len(stored) == 0 && d.config.MustExist && !d.config.Create:
			return nil, fmt.Errorf("the store %s has no LUN, and must-exist forbids making one: is --store right?", d.config.Store.Location)
		case len(stored) == 0:
			others = []string{firstLUN}
		case len(lost) > 0:
			d.log.Warn("LUNs that this store once had are not there", "luns", strings.Join(lost, ","))
		}
	}
	for _, name := range others {
		if targetOf(wanted, admin.Ref{LUN: name}) != nil {
			continue
		}
		want := ownTarget(file, config.LUN{Name: name})
		if slices.ContainsFunc(wanted, func(t config.Target) bool { return t.Name == want.Name }) {
			return nil, fmt.Errorf("LUN %s would be target %s, which the config file gives other LUNs: list it there", name, want.Name)
		}
		if like := added[name]; like != "" {
			want.Policy = policyOf(file, like)
		}
		wanted = append(wanted, want)
	}
	return wanted, nil
}

func policyOf(file *config.File, targetName string) config.Policy {
	if i := slices.IndexFunc(file.Targets, func(t config.Target) bool { return t.Name == targetName }); i >= 0 {
		return file.Targets[i].Policy
	}
	return file.PolicyFor(targetName)
}

// checkNotDeleted keeps a config file that was not edited from bringing a LUN back blank. A size says that it is meant.
func (d *Daemon) checkNotDeleted(l config.LUN, file *config.File) error {
	if d.existed[l.Name] || d.config.Create || l.Size != 0 || !file.Names(l.Name) || !d.memory.Deleted.Has(l.Name) {
		return nil
	}
	return lack(l.At, fmt.Errorf("LUN %s was deleted or renamed, and the config file still names it: remove it there, "+
		"or make a blank one with `hdfslun lun create %[1]s` or --create", l.Name))
}

// checkLUN says whether l can be served, or made and then served. One that was deleted under this daemon is left out.
func (d *Daemon) checkLUN(l config.LUN, stored map[string]lun.Info) (keep bool, err error) {
	info, exists := stored[l.Name]
	ref := refOf(l)
	if exists && l.Snapshot != "" {
		exists = slices.ContainsFunc(info.Snapshots, func(s lun.SnapshotInfo) bool { return s.Name == l.Snapshot })
		d.existed[ref.String()] = d.existed[ref.String()] || exists
	}
	switch {
	case exists:
		return true, mistake(l.At, d.checkShape(l, info))
	case d.existed[ref.String()]:
		return false, nil
	case l.Snapshot != "":
		return false, lack(l.At, fmt.Errorf("the store %s has no snapshot %s: see `hdfslun snapshot list %s`", d.config.Store.Location, ref, l.Name))
	case d.config.Create:
	case slices.Contains(d.known(), l.Name):
		return false, lack(l.At, d.vanished(l.Name))
	case l.MustExist || d.config.MustExist:
		return false, lack(l.At, fmt.Errorf(
			"the store %s has no LUN %s: is --store right? If so, bring its data in with `hdfslun lun import %[2]s FILE`, or add --create for a blank one",
			d.config.Store.Location, l.Name))
	}
	if err := lun.CheckSpec(d.config.specOf(l)); err != nil {
		return false, mistake(l.At, fmt.Errorf("LUN %s: %w", l.Name, err))
	}
	return true, nil
}

// checkShape refuses a LUN that differs from what was asked for in a way that cannot change.
func (d *Daemon) checkShape(l config.LUN, info lun.Info) error {
	spec := d.config.specOf(l)
	if d.isReady() { // the flags were about the LUNs of the start
		spec = Config{}.specOf(l)
	}
	const cure = "it is fixed when a LUN is made, so leave the setting out, or export the LUN and import it anew"
	switch {
	case spec.ChunkSize != 0 && spec.ChunkSize != info.ChunkSize:
		return fmt.Errorf("LUN %s has a chunk size of %s, not %s: %s", l.Name, units.Format(info.ChunkSize), units.Format(spec.ChunkSize), cure)
	case spec.SectorSize != 0 && spec.SectorSize != info.SectorSize:
		return fmt.Errorf("LUN %s has a sector size of %d, not %d: %s", l.Name, info.SectorSize, spec.SectorSize, cure)
	}
	if d.isReady() {
		return nil
	}
	if spec.Size != 0 && spec.Size != info.Size {
		d.log.Warn("a size applies only to a new LUN: use `hdfslun lun resize`", "lun", l.Name, "size", units.Format(info.Size))
	}
	if stored := admin.DescribeLUN(info).Compression; spec.Compression != "" && spec.Compression != stored {
		d.log.Warn("compression applies only to a new LUN", "lun", l.Name, "compression", stored)
	}
	return nil
}

// checkTargets refuses what the target server would, and targets that would be open to a network.
func (d *Daemon) checkTargets(file *config.File, wanted []config.Target) error {
	all := target.Config{Discovery: file.Discovery}
	for _, want := range wanted {
		if err := d.checkGuard(want.Name, want.Policy); err != nil {
			return mistake(want.At, err)
		}
		if err := d.config.checkWriteCache(want); err != nil {
			return err
		}
		described := describeTarget(want)
		for _, l := range want.LUNs {
			described.LUNs = append(described.LUNs, describeLUN(l))
		}
		all.Targets = append(all.Targets, described)
	}
	return all.Validate()
}

// mistake marks an error that only other settings can mend. Position is zero for those of the command line.
func mistake(position config.Position, err error) error {
	if err == nil {
		return nil
	}
	return &config.Error{At: position, Err: err}
}

// lack says where something that the store lacks was asked for. It is no mistake: the store may not be mounted yet,
// and a service manager should try again.
func lack(position config.Position, err error) error {
	if position.File == "" {
		return err
	}
	return fmt.Errorf("%s: %w", position, err)
}

// known returns the LUNs that the state directory remembers of the store.
func (d *Daemon) known() []string {
	return slices.DeleteFunc(d.memory.Names(), func(name string) bool { return lun.CheckName(name) != nil })
}

func (d *Daemon) vanished(names ...string) error {
	return fmt.Errorf("the store %s once had LUN %s, and no longer does: is it mounted, and is --store right? To start with a blank disk, add --create",
		d.config.Store.Location, strings.Join(names, ", "))
}
