package status

import (
	"fmt"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/internal/base/units"
)

const (
	lowSpaceShare = 10 // warn when less than one part in this many is free
	longStall     = 5  // seconds
	longLag       = 10 // seconds
)

// New returns the Status of a store, with lists that JSON shows as empty and not as null.
func New(version, location, kind string) Status {
	return Status{
		Version: version, Store: Store{Location: location, Kind: kind},
		LUNs: []LUN{}, Portals: []string{}, Targets: []Target{}, Sessions: []Session{}, Warnings: []string{},
	}
}

// Diagnose says in plain words what in s needs an operator's attention.
func (s Status) Diagnose() []string {
	warnings := []string{}
	warn := func(format string, args ...any) { warnings = append(warnings, fmt.Sprintf(format, args...)) }

	if s.Store.Error != "" {
		warn("The store does not answer (%s). I/O waits, and resumes by itself; `hdfslun doctor` looks for the cause.", s.Store.Error)
	} else if s.Store.Free < s.Store.Total/lowSpaceShare {
		warn("The store has only %s free of %s. Raise its quota, delete snapshots, or run fstrim on the initiators.",
			units.Format(s.Store.Free), units.Format(s.Store.Total))
	}
	for _, member := range s.Store.Members {
		if !member.Healthy {
			warn("The array's member %s is out (%s). Bring it back or replace it, then run `hdfslun check --repair`.", member.Path, member.Problem)
		}
	}
	for _, lun := range s.LUNs {
		lun.diagnose(warn)
	}
	for _, target := range s.Targets {
		if len(target.Gateways) > 0 && !slices.ContainsFunc(target.Gateways, func(g Gateway) bool { return g.Role == Standby }) {
			warn("Target %s has no standby. Start a second gateway with the same --store and --zookeeper.", target.Name)
		}
	}
	return warnings
}

func (l LUN) diagnose(warn func(format string, args ...any)) {
	if l.State == Idle && l.Size == 0 {
		warn("LUN %s is too damaged to open. `hdfslun check` says what is wrong.", l.Name)
	}
	if l.State == Fenced {
		warn("LUN %s was taken over by another gateway, and is no longer served here.", l.Name)
	}
	if l.State == Standby && l.Lag > longLag {
		warn("The standby of LUN %s is %v behind, so a failover would take longer. Check its link to the store.", l.Name, seconds(l.Lag))
	}
	if l.Stats == nil {
		return
	}
	if l.Stats.Full {
		warn("LUN %s refuses writes because the store is full. They resume by themselves once there is room.", l.Name)
	}
	if l.Stats.StalledFor > longStall {
		warn("LUN %s has waited %v for the store. The last error was: %s", l.Name, seconds(l.Stats.StalledFor), l.Stats.LastError)
	}
	if l.Stats.DamagedReads > 0 {
		warn("LUN %s has met damaged data in %d reads. `hdfslun check --read-data` lists the ranges.", l.Name, l.Stats.DamagedReads)
	}
}

func seconds(s float64) time.Duration { return time.Duration(s) * time.Second }
