package target

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/target/internal/iscsi"
	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// parallelLoads bounds the disks whose reservations are loaded at once.
const parallelLoads = 16

// Configure replaces the whole configuration. Sessions go on unless their
// target is gone or in standby: new secrets, allow lists and Params apply to
// later logins. If cfg has a mistake, or the reservations of a new disk cannot
// be loaded, nothing changes.
//
// Configure returns once no command uses a disk that is no longer served, so
// that the disk can be closed. If ctx ends during that wait, cfg is in force
// and the error of ctx is returned.
func (s *Server) Configure(ctx context.Context, cfg Config) error {
	if err := cfg.Validate(); err != nil {
		return err
	}
	select {
	case s.configuring <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	retired, err := s.apply(ctx, cfg)
	<-s.configuring
	if err != nil {
		return err
	}
	for _, m := range retired {
		if err := m.Wait(ctx); err != nil {
			return fmt.Errorf("waiting for the commands of a removed LUN: %w", err)
		}
	}
	s.forgetIdleMedia()
	return nil
}

// apply puts cfg in force, and returns the media that are no longer served.
func (s *Server) apply(ctx context.Context, cfg Config) ([]*scsi.Medium, error) {
	media, err := s.openMedia(ctx, cfg)
	if err != nil {
		return nil, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, m := range media {
		m.SetRetired(false)
	}
	ports := make(map[string]*scsi.Port)
	table := &iscsi.Table{Discovery: cfg.Discovery.secrets(), DiscoveryLimits: Params{}.limits()}
	for _, t := range cfg.Targets {
		entry := &iscsi.Target{
			Name: t.Name, Alias: t.Alias, Secrets: t.Auth.secrets(), Allow: t.Allow,
			Limits: t.Params.limits(), Redirect: t.Redirect, Unlisted: t.Unlisted, Portals: slices.Clone(t.Portals),
		}
		if !t.Standby {
			name := strings.ToLower(t.Name)
			entry.Port = cmp.Or(s.ports[name], scsi.NewPort(name))
			entry.Port.SetUnits(t.units(media))
			entry.Port.SetAwaited(slices.Clone(t.Awaited))
			ports[name] = entry.Port
		}
		table.Targets = append(table.Targets, entry)
	}
	s.ports = ports
	// Sessions end before their media retire, so that initiators see a lost
	// connection, which they retry, and not a missing LUN, which they do not.
	s.transport.SetTable(table)
	var retired []*scsi.Medium
	for disk, m := range s.media {
		if media[disk] == nil {
			m.SetRetired(true)
			retired = append(retired, m)
		}
	}
	maps.Copy(s.media, media)
	return retired, nil
}

// openMedia returns a medium for each disk that cfg serves.
func (s *Server) openMedia(ctx context.Context, cfg Config) (map[Disk]*scsi.Medium, error) {
	s.mu.Lock()
	known := maps.Clone(s.media)
	s.mu.Unlock()

	media := make(map[Disk]*scsi.Medium)
	owners := make(map[string]Disk)
	unloaded := make(map[*scsi.Medium]string)
	for _, t := range cfg.Targets {
		if t.Standby {
			continue
		}
		for _, l := range t.LUNs {
			where := fmt.Sprintf("target %s: LUN %d", t.Name, l.Number)
			switch {
			case l.Disk == nil || !reflect.ValueOf(l.Disk).Comparable():
				return nil, fmt.Errorf("%s: Disk must be set, to a comparable value such as a pointer", where)
			case l.ID == "":
				return nil, fmt.Errorf("%s: ID must be set", where)
			case owners[l.ID] != nil && owners[l.ID] != l.Disk:
				return nil, fmt.Errorf("%s: another disk has the ID %q, and initiators would take them for one", where, l.ID)
			}
			owners[l.ID] = l.Disk
			if media[l.Disk] = cmp.Or(media[l.Disk], known[l.Disk]); media[l.Disk] == nil {
				media[l.Disk] = scsi.NewMedium(backendOf(l.Disk))
				unloaded[media[l.Disk]] = where
			}
		}
	}
	return media, loadReservations(ctx, unloaded)
}

// loadReservations takes each medium with the name that errors give it.
func loadReservations(ctx context.Context, media map[*scsi.Medium]string) error {
	group, ctx := errgroup.WithContext(ctx)
	group.SetLimit(parallelLoads)
	for m, where := range media {
		group.Go(func() error {
			if err := m.Load(ctx); err != nil {
				return fmt.Errorf("%s: loading reservations: %w", where, err)
			}
			return nil
		})
	}
	return group.Wait()
}

// forgetIdleMedia drops the retired media that no command uses. Until then a
// disk that comes back gets its old medium, which still orders those commands.
func (s *Server) forgetIdleMedia() {
	s.mu.Lock()
	defer s.mu.Unlock()
	maps.DeleteFunc(s.media, func(_ Disk, m *scsi.Medium) bool { return m.Finished() })
}

func (t Target) units(media map[Disk]*scsi.Medium) []scsi.Unit {
	var units []scsi.Unit
	for _, l := range t.LUNs {
		units = append(units, scsi.Unit{
			Number: uint16(l.Number), Medium: media[l.Disk],
			Identity:   scsi.NewIdentity(l.ID, l.Serial, l.SCSIID),
			SectorSize: int64(cmp.Or(l.SectorSize, 512)),
			ReadOnly:   l.ReadOnly, WriteThrough: l.WriteThrough,
		})
	}
	return units
}

func (a Auth) secrets() iscsi.Secrets {
	s := iscsi.Secrets{Outgoing: iscsi.Account(a.Outgoing)}
	for _, c := range a.Incoming {
		s.Incoming = append(s.Incoming, iscsi.Account(c))
	}
	return s
}
