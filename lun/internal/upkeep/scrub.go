package upkeep

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/meta"
	"github.com/hdfslun/hdfslun/lun/internal/reader"
	"github.com/hdfslun/hdfslun/lun/internal/verify"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
)

const (
	// While requests come, a scrub works for one part of the time in this many. Otherwise it works half of the time.
	busyShare           = 20
	maxDamagedSnapshots = 64
)

// Scrubber reads every stored checksum of a LUN and its snapshots.
type Scrubber struct {
	Monitor *Monitor
	Store   meta.Store
	Every   time.Duration
	Created time.Time // of the LUN: its first scrub is due one period later
	// Turn is held while a LUN of the pool is scrubbed, and guards Verdicts.
	Turn     wait.Turn
	Verdicts verify.Verdicts
	// Requests counts what all LUNs of the pool have been asked.
	Requests func() int64
	// Open returns a snapshot's disk, and the function that closes it.
	Open func(context.Context, *format.Entry, *format.Snapshot) (*reader.Disk, func(), error)
}

// Run scrubs whenever that is due. It returns when the LUN stops.
func (s *Scrubber) Run() {
	ctx := s.Monitor.disk.Life.Ctx
	for ctx.Err() == nil {
		stored, pause := s.Monitor.Stored(), tick
		if stored.ScrubAt == nil {
			pause = max(pause, time.Until(cmp.Or(stored.ScrubEnded, s.Created).Add(s.Every)))
		}
		if wait.Sleep(ctx, min(pause, s.Every+tick)) != nil { // a clock may have been wrong
			return
		}
		if err := s.Turn.With(ctx, func() error { return s.scrub(ctx) }); err != nil && ctx.Err() == nil {
			s.Store.Log.Warn("cannot scrub", "error", err)
			_ = wait.Sleep(ctx, min(s.Every, time.Minute))
		}
	}
}

func (s *Scrubber) scrub(ctx context.Context) error {
	m := s.Monitor
	v := &verify.Verifier{Link: s.Store.Link, Verdicts: s.Verdicts, Since: time.Now().Add(-s.Every / 2), ReadData: true, Mend: true, EveryReplica: true}
	at := *cmp.Or(m.Stored().ScrubAt, &format.ScrubPosition{})
	if at.Snapshot == 0 {
		if _, err := s.verify(ctx, v, m.disk, at); err != nil {
			return err
		}
	}
	e, err := s.Store.Present(ctx, m.disk.Map.ID())
	if err != nil {
		return err
	}
	for i := range e.Snapshots { // they were made, and are listed, in the order of Below
		snapshot := &e.Snapshots[i]
		if snapshot.Below > at.Snapshot {
			at = format.ScrubPosition{Snapshot: snapshot.Below}
		}
		if snapshot.Below == at.Snapshot {
			if err := s.scrubSnapshot(ctx, v, e, snapshot, at); err != nil {
				return err
			}
		}
	}
	var found verify.Findings
	if err := v.Lists(ctx, s.Store, e.ID(), &found); err != nil {
		return err
	}
	s.report(&found)
	m.note(func(h *format.Health) {
		h.ScrubAt, h.ScrubEnded = nil, time.Now().UTC()
		h.DamagedSnapshots = slices.DeleteFunc(slices.Clone(h.DamagedSnapshots), func(name string) bool { return e.Snapshot(name) == nil })
	})
	s.Store.Log.Info("the scrub has ended")
	return nil
}

// scrubSnapshot finds nothing wrong with a snapshot that is deleted meanwhile.
func (s *Scrubber) scrubSnapshot(ctx context.Context, v *verify.Verifier, e *format.Entry, snapshot *format.Snapshot, at format.ScrubPosition) error {
	disk, done, err := s.Open(ctx, e, snapshot)
	sound := false
	if err == nil {
		sound, err = s.verify(ctx, v, disk, at)
		done()
	}
	if err != nil && !errors.Is(err, fault.ErrDamaged) {
		return err
	}
	if !sound {
		err := s.Store.StillHas(ctx, e.ID(), snapshot.ID)
		if sound = errors.Is(err, fault.ErrNotFound); err != nil && !sound {
			return err
		}
	}
	if !sound {
		s.Store.Log.Error("a snapshot cannot be read whole; run hdfslun check --read-data", "snapshot", snapshot.Name)
	}
	if !sound || at.Block == 0 {
		s.Monitor.NoteSnapshot(snapshot.Name, !sound)
	}
	return nil
}

// NoteSnapshot says whether a snapshot is damaged.
func (m *Monitor) NoteSnapshot(name string, damaged bool) {
	m.note(func(h *format.Health) {
		h.DamagedSnapshots = slices.DeleteFunc(slices.Clone(h.DamagedSnapshots), func(other string) bool { return other == name })
		if damaged && len(h.DamagedSnapshots) < maxDamagedSnapshots {
			h.DamagedSnapshots = append(h.DamagedSnapshots, name)
		}
	})
}

// verify reads one disk, with rests, and reports whether all of it could be read.
func (s *Scrubber) verify(ctx context.Context, v *verify.Verifier, disk *reader.Disk, at format.ScrubPosition) (sound bool, _ error) {
	var found verify.Findings
	fetcher := *disk.Fetcher
	fetcher.SkipFailed, fetcher.Patience = true, link.Patience
	requests, began := s.Requests(), time.Now()
	err := v.Disk(ctx, disk, &fetcher, at.Block, &found, func(next uint64, _ int64) error {
		s.Monitor.note(func(h *format.Health) { h.ScrubAt = &format.ScrubPosition{Snapshot: at.Snapshot, Block: next} })
		rest, now := time.Since(began), s.Requests()
		if now != requests {
			rest *= busyShare - 1
		}
		err := wait.Sleep(ctx, min(rest, time.Minute))
		requests, began = now, time.Now()
		return err
	})
	damaged := found.Damaged.Set()
	if at.Snapshot == 0 {
		if s.report(&found); len(damaged) > 0 {
			s.Store.Log.Error("the scrub found damaged blocks; run hdfslun check --read-data", "ranges", len(damaged))
		}
	}
	return len(damaged)+len(found.Unreachable.Set()) == 0, err
}

func (s *Scrubber) report(found *verify.Findings) {
	for _, problem := range found.Problems {
		s.Store.Log.Error("the scrub found a problem", "problem", problem)
	}
	for _, repair := range found.Repaired {
		s.Store.Log.Warn("the scrub is having something restored", "what", repair)
	}
}
