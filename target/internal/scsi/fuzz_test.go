package scsi

import (
	"bytes"
	"context"
	"encoding/json"
	"slices"
	"testing"
)

const (
	testSize = 1 << 20
	// stale fills each buffer, as another session's data would.
	stale = 0xa5
)

type lonelySession struct{}

func (lonelySession) AbortTasks(uint16, bool) {}
func (lonelySession) Reachable() []*Port      { return nil }

// strictBackend reads as zeros, and fails the test for anything but whole
// sectors inside the disk.
func strictBackend(t *testing.T, changed func(p []byte)) Backend {
	inside := func(off, length int64) {
		if off < 0 || length <= 0 || off+length > testSize || (off|length)%512 != 0 {
			t.Errorf("the disk was asked for %d bytes at %d", length, off)
		}
	}
	write := func(_ context.Context, p []byte, off int64) error {
		inside(off, int64(len(p)))
		changed(p)
		return nil
	}
	return Backend{
		Size: func() int64 { return testSize }, Write: write, WriteAtomic: write,
		Flush: func(context.Context) error { return nil },
		Read: func(_ context.Context, p []byte, off int64) error {
			inside(off, int64(len(p)))
			clear(p)
			return nil
		},
		Unmap: func(_ context.Context, off, length int64) error {
			inside(off, length)
			changed(nil)
			return nil
		},
		Extent: func(_ context.Context, off, limit int64) (int64, bool, error) {
			inside(off, limit)
			return min(limit, 4096), off%8192 == 0, nil
		},
		SaveReservations: func(_ context.Context, state []byte) error {
			if _, err := parseReservations(state); err != nil {
				t.Errorf("%s was saved and cannot be loaded: %v", state, err)
			}
			return nil
		},
	}
}

// execute takes a task through its steps, as a transport does.
func execute(ctx context.Context, n *Nexus, t *Task, data []byte) {
	if n.Prepare(t); t.Step == NeedsRun {
		t.Buffer = bytes.Repeat([]byte{stale}, t.Space)
		copy(t.Buffer, data[:t.Takes])
		t.Try()
	}
	if t.Step == NeedsRun {
		t.Run(ctx)
	}
	if t.Step == NeedsFlush {
		Flush(ctx, t)
	}
}

func FuzzCommand(f *testing.F) {
	identity := NewIdentity("fuzz", "", "")
	for _, c := range commands {
		cdb := []byte{c.usage[0], bit(c.hasAction, c.action()), 15: 0}
		f.Add(cdb, []byte(nil), false)
		for _, at := range []int{4, 8, 13} {
			counted := slices.Clone(cdb)
			counted[at] = 1
			f.Add(counted, make([]byte, 512), at == 8)
		}
	}
	f.Add([]byte{0x42, 8: 24}, []byte{1: 22, 3: 16, 19: 8, 23: 0}, false)
	f.Add([]byte{0x5f, 8: 24}, []byte{15: 1, 23: 0}, false)
	f.Add([]byte{0x15, 0x10, 4: 16}, []byte{4: 0x0a, 5: 10, 6: 0x24, 7: 0x10, 9: 0x40, 12: 0xff, 13: 0xff, 15: 0}, false)
	f.Add([]byte{0x83, 13: 76}, slices.Concat([]byte{3: 32, 11: 28, 16: 0xe4, 20: 1, 21: 3, 23: 16}, identity.naa[:],
		[]byte{8: 2, 11: 24, 19: 8, 35: 4}), false)

	f.Fuzz(func(t *testing.T, cdb, data []byte, readOnly bool) {
		leaks := func(p []byte) bool {
			return bytes.Contains(p, bytes.Repeat([]byte{stale}, 8)) && !slices.Contains(data, stale)
		}
		m := NewMedium(strictBackend(t, func(p []byte) {
			if readOnly || leaks(p) {
				t.Error("the disk was changed although read-only, or with stale data")
			}
		}))
		port := NewPort("iqn.fuzz")
		port.SetUnits([]Unit{{Medium: m, Identity: identity, SectorSize: 512, ReadOnly: readOnly}})
		n := port.Attach("iqn.peer,i,0x000000000001", lonelySession{})
		for _, unit := range []uint16{0, 0, 0, 1} { // past the unit attention, once more, and to no unit
			task := &Task{Unit: unit, Offered: len(data)}
			copy(task.CDB[:], cdb)
			execute(t.Context(), n, task, data)
			if task.Step != Done || task.Cause != nil || (task.Status == StatusCheckCondition) != (task.Sense != nil) ||
				task.Space > 2*MaxTransfer || leaks(task.In) && task.CDB[0] != 0x9e {
				t.Fatalf("%+v", task)
			}
		}
		if m.users != 0 || len(m.claims.list) != 0 {
			t.Fatal("the medium is still in use")
		}
	})
}

func FuzzStoredReservations(f *testing.F) {
	f.Add([]byte(`{"version":1,"registrations":[{"port":"a","key":"1"}],"type":5,"holder":"a"}`))
	f.Fuzz(func(t *testing.T, stored []byte) {
		r, err := parseReservations(stored)
		if err != nil {
			return
		}
		holds := func(g registration) bool { return r.heldBy(g.Port) }
		if r.Type != unreserved && !slices.ContainsFunc(r.Registrations, holds) {
			t.Fatal("a reservation that nobody holds")
		}
		again, _ := json.Marshal(r)
		if r2, err := parseReservations(again); err != nil || !bytes.Equal(r2.fullStatus(), r.fullStatus()) {
			t.Fatalf("%s does not come back: %v", again, err)
		}
	})
}
