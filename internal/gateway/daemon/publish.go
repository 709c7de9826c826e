package daemon

import (
	"context"
	"errors"
	"os"
	"runtime/debug"

	"github.com/hdfslun/hdfslun/fusefs"
	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/gateway/config"
	"github.com/hdfslun/hdfslun/internal/gateway/status"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/target"
)

// What the Go runtime may take before it collects harder: for the target's commands, and for each LUN's merges.
const (
	baseMemory = 192 * units.MiB
	lunMemory  = 128 * units.MiB
)

// mountedFile is a LUN as the mount shows it.
type mountedFile struct {
	*lun.LUN
	readOnly bool
}

func (f mountedFile) ReadOnly() bool { return f.readOnly || f.LUN.ReadOnly() }

var _ fusefs.Disk = mountedFile{}

// publish makes the target server and the mount show what the groups have now.
func (d *Daemon) publish(ctx context.Context) error {
	d.publishing.Lock()
	defer d.publishing.Unlock()
	if d.life.Err() != nil { // the server and the mount are going, or gone
		return nil
	}
	targets, files := d.served()
	limitMemory(d.config.CacheSize, files)
	return errors.Join(d.server.Configure(ctx, targets), d.showFiles(files))
}

func (d *Daemon) served() (target.Config, map[string]mountedFile) {
	d.mu.Lock()
	defer d.mu.Unlock()
	targets, files := target.Config{Discovery: d.file.Discovery}, map[string]mountedFile{}
	for _, g := range d.sortedGroups() {
		t := describeTarget(g.want)
		t.Standby, t.Redirect, t.Portals = g.state != status.Active, g.redirect, g.portals
		t.Unlisted = g.state == status.Idle && d.failures[g.name].err != nil // it is being tried again
		for _, l := range d.failures[g.name].missing {
			t.Awaited = append(t.Awaited, l.Number)
		}
		for _, l := range g.want.LUNs {
			disk := g.disks[refOf(l)]
			if disk == nil {
				continue
			}
			unit, info := describeLUN(l), disk.Info()
			unit.Disk, unit.ID, unit.SectorSize = disk, info.ID, info.SectorSize
			t.LUNs = append(t.LUNs, unit)
			files[refOf(l).String()] = mountedFile{disk, l.ReadOnly}
		}
		targets.Targets = append(targets.Targets, t)
	}
	for name, f := range d.failures {
		if d.groups[name] == nil { // its initiators are told to try again, not that it is gone
			t := describeTarget(f.want)
			t.Standby, t.Unlisted = true, true
			targets.Targets = append(targets.Targets, t)
		}
	}
	for _, want := range d.file.Targets {
		if _, failed := d.failures[want.Name]; len(want.LUNs) == 0 && d.groups[want.Name] == nil && !failed {
			targets.Targets = append(targets.Targets, describeTarget(want))
		}
	}
	return targets, files
}

func describeTarget(want config.Target) target.Target {
	return target.Target{Name: want.Name, Alias: want.Alias, Auth: want.Auth, Allow: want.Allow, Params: want.Params}
}

func describeLUN(l config.LUN) target.LUN {
	return target.LUN{
		Number: l.Number, Serial: l.Serial, SCSIID: l.SCSIID, ReadOnly: l.ReadOnly,
		WriteThrough: l.WriteCache != nil && !*l.WriteCache, // also for a LUN that was opened before the file said so
	}
}

func (d *Daemon) showFiles(files map[string]mountedFile) error {
	if d.mount == nil {
		return nil
	}
	for name, shown := range d.mounted {
		if files[name] != shown {
			d.mount.RemoveDisk(name)
			delete(d.mounted, name)
		}
	}
	for name, wanted := range files {
		if _, shown := d.mounted[name]; shown {
			continue
		}
		if err := d.mount.AddDisk(name, wanted); err != nil {
			return err
		}
		d.mounted[name] = wanted
	}
	return nil
}

// limitMemory sets the runtime's soft limit, unless the user has. Left alone, the heap grows to twice what is live.
func limitMemory(cacheSize int64, files map[string]mountedFile) {
	if os.Getenv("GOMEMLIMIT") != "" {
		return
	}
	limit := baseMemory + cacheSize
	for _, f := range files {
		limit += max(lunMemory, 8*f.Info().ChunkSize)
	}
	debug.SetMemoryLimit(limit)
}
