package scsi

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
)

const (
	reservationsVersion = 1
	maxRegistrations    = 256
	maxPortName         = 223 + len(",i,0x") + 12
)

// reservationType is the TYPE of a persistent reservation (SPC-4, 6.15.3.3).
type reservationType byte

const (
	unreserved                     reservationType = 0
	writeExclusive                 reservationType = 1
	exclusiveAccess                reservationType = 3
	writeExclusiveRegistrantsOnly  reservationType = 5
	exclusiveAccessRegistrantsOnly reservationType = 6
	writeExclusiveAllRegistrants   reservationType = 7
	exclusiveAccessAllRegistrants  reservationType = 8
)

func (k reservationType) valid() bool {
	return k == writeExclusive || k == exclusiveAccess || k.admitsRegistrants()
}

func (k reservationType) admitsRegistrants() bool {
	return k == writeExclusiveRegistrantsOnly || k == exclusiveAccessRegistrantsOnly || k.heldByAll()
}

func (k reservationType) heldByAll() bool {
	return k == writeExclusiveAllRegistrants || k == exclusiveAccessAllRegistrants
}

func (k reservationType) admitsReaders() bool {
	return k == writeExclusive || k == writeExclusiveRegistrantsOnly || k == writeExclusiveAllRegistrants
}

// reservations is the persistent state of a medium, stored as JSON. Once
// published it is never changed, so that commands check it without a lock.
//
// Nothing in it names the server or the target, so it holds after a move to
// another server and after a change of name.
type reservations struct {
	Version       int             `json:"version"`
	Generation    uint32          `json:"generation"`
	Registrations []registration  `json:"registrations,omitempty"`
	Type          reservationType `json:"type,omitempty"`
	Holder        string          `json:"holder,omitempty"` // unless Type is held by all
	APTPL         bool            `json:"aptpl,omitempty"`
}

type registration struct {
	Port string `json:"port"` // of the initiator
	Key  uint64 `json:"key,string"`
}

// key returns the key that port has registered, or 0.
func (r *reservations) key(port string) uint64 {
	for _, g := range r.Registrations {
		if g.Port == port {
			return g.Key
		}
	}
	return 0
}

func (r *reservations) heldBy(port string) bool {
	return r.Type.heldByAll() && r.key(port) != 0 || r.Type != unreserved && r.Holder == port
}

// admits reports whether a reservation gives port full access.
func (r *reservations) admits(port string) bool {
	return r.heldBy(port) || r.Type.admitsRegistrants() && r.key(port) != 0
}

func (r *reservations) clone() *reservations {
	c := *r
	c.Registrations = slices.Clone(r.Registrations)
	return &c
}

func parseReservations(stored []byte) (*reservations, error) {
	r := new(reservations)
	if err := json.Unmarshal(stored, r); err != nil {
		return nil, err
	}
	if r.Version != reservationsVersion {
		return nil, fmt.Errorf("they have version %d, and this program knows only version %d", r.Version, reservationsVersion)
	}
	badEntry := func(g registration) bool { return g.Key == 0 || g.Port == "" || len(g.Port) > maxPortName }
	held := r.Type.heldByAll() && len(r.Registrations) > 0 || r.key(r.Holder) != 0
	if len(r.Registrations) > maxRegistrations || slices.ContainsFunc(r.Registrations, badEntry) ||
		r.Type != unreserved && (!r.Type.valid() || !held) {
		return nil, errors.New("they contradict themselves")
	}
	return r, nil
}

// Load reads the reservations from the disk, before m is first served.
func (m *Medium) Load(ctx context.Context) error {
	if m.disk.LoadReservations == nil {
		return nil
	}
	stored, err := m.disk.LoadReservations(ctx)
	if err != nil || len(stored) == 0 {
		return err
	}
	r, err := parseReservations(stored)
	if err == nil {
		m.persistent.Store(r)
	}
	return err
}

// commit stores r and then puts it in force. A save that failed may still have
// reached the disk, so the next command that looks at reservations saves again.
func (m *Medium) commit(ctx context.Context, r *reservations) error {
	if m.disk.SaveReservations != nil {
		stored, err := json.Marshal(r)
		if err == nil {
			err = m.disk.SaveReservations(ctx, stored)
		}
		if m.unsaved = err != nil; m.unsaved {
			return err
		}
	}
	m.persistent.Store(r)
	return nil
}

// withReservations calls f while no other command changes any reservation.
func withReservations(ctx context.Context, t *Task, f func(m *Medium, r *reservations) error) error {
	m := t.unit.Medium
	select {
	case m.changing <- struct{}{}:
		defer func() { <-m.changing }()
	case <-ctx.Done():
		return ctx.Err()
	}
	if t.Aborted() {
		return StatusTaskAborted
	}
	r := m.persistent.Load()
	if m.unsaved {
		// While the disk still fails, what is in force remains the right answer.
		if err := m.commit(ctx, r); moved(err) {
			return err
		}
	}
	return f(m, r)
}

// conflicts reports whether a reservation keeps n from such a command.
func (m *Medium) conflicts(n *Nexus, a access) bool {
	if a <= accessAny {
		return false
	}
	if holder := m.reservedBy.Load(); holder != nil {
		return holder != n
	}
	r := m.persistent.Load()
	if r.Type == unreserved || a == accessStatus || a == accessRead && r.Type.admitsReaders() {
		return false
	}
	return !r.admits(n.initiator)
}

// reserve is RESERVE(6) and (10) (SPC-2, 7.21).
func reserve(ctx context.Context, t *Task) error {
	return changeReserve(ctx, t, func(m *Medium) error {
		if !m.reservedBy.CompareAndSwap(nil, t.nexus) && m.reservedBy.Load() != t.nexus {
			return StatusReservationConflict
		}
		if t.nexus.closed.Load() { // too late for Close to free it
			m.reservedBy.CompareAndSwap(t.nexus, nil)
		}
		return nil
	})
}

// release is RELEASE(6) and (10) (SPC-2, 7.16).
func release(ctx context.Context, t *Task) error {
	return changeReserve(ctx, t, func(m *Medium) error {
		m.reservedBy.CompareAndSwap(t.nexus, nil)
		return nil
	})
}

// changeReserve calls change unless persistent reservations are in use (SPC-4, 5.13.3).
func changeReserve(ctx context.Context, t *Task, change func(*Medium) error) error {
	if thirdPartyOrExtent := t.CDB[1]&0x13 != 0; thirdPartyOrExtent {
		return badCDB(1)
	}
	return withReservations(ctx, t, func(m *Medium, r *reservations) error {
		switch {
		case r.admits(t.nexus.initiator):
			return nil
		case len(r.Registrations) > 0:
			return StatusReservationConflict
		}
		return change(m)
	})
}
