package scsi

import (
	"context"
	"sync"
	"sync/atomic"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// maxInformed bounds the initiator ports remembered as having read the capacity.
const maxInformed = 4096

// Backend is what a disk can do. The first four functions are required.
type Backend struct {
	Size        func() int64
	Read, Write func(ctx context.Context, p []byte, off int64) error
	Flush       func(ctx context.Context) error

	Unmap             func(ctx context.Context, off, length int64) error
	Extent            func(ctx context.Context, off, limit int64) (length int64, mapped bool, err error)
	WriteAtomic       func(ctx context.Context, p []byte, off int64) error
	TryRead, TryWrite func(p []byte, off int64) bool
	DroppedWrites     func() bool
	LoadReservations  func(ctx context.Context) ([]byte, error)
	SaveReservations  func(ctx context.Context, state []byte) error

	Durable  bool // Write needs no Flush
	Buffered bool // Write is known to be quick
	ReadOnly bool
}

// Medium is a disk, with the state that all its units and initiators share.
type Medium struct {
	disk   Backend
	claims claimList

	descriptorSense atomic.Bool // D_SENSE of the Control mode page
	writeProtect    atomic.Bool // SWP of the same

	reservedBy atomic.Pointer[Nexus] // by RESERVE(6) or (10)
	persistent atomic.Pointer[reservations]
	changing   chan struct{} // held while either kind of reservation changes
	unsaved    bool          // the disk may hold other reservations than persistent; under changing

	mu       sync.Mutex
	links    map[*link]struct{}
	informed *simplelru.LRU[string, struct{}]
	users    int
	retired  bool
	idle     chan struct{} // closed when users falls to 0; nil if nobody waits
}

// NewMedium returns a medium with no reservations.
func NewMedium(disk Backend) *Medium {
	m := &Medium{disk: disk, changing: make(chan struct{}, 1), links: make(map[*link]struct{})}
	m.informed, _ = simplelru.NewLRU[string, struct{}](maxInformed, nil) // fails only for a size of 0
	m.persistent.Store(&reservations{Version: reservationsVersion})
	return m
}

// CapacityChanged tells every initiator to read the capacity again.
func (m *Medium) CapacityChanged() {
	m.raise(capacityChanged, func(*Nexus) bool { return true })
}

// SetRetired decides whether further commands are refused.
func (m *Medium) SetRetired(retired bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.retired = retired
}

// Finished reports whether m is retired and no command uses it.
func (m *Medium) Finished() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.retired && m.users == 0
}

// Wait returns when no command uses a retired medium.
func (m *Medium) Wait(ctx context.Context) error {
	m.mu.Lock()
	if m.users == 0 || !m.retired {
		m.mu.Unlock()
		return nil
	}
	if m.idle == nil {
		m.idle = make(chan struct{})
	}
	idle := m.idle
	m.mu.Unlock()
	select {
	case <-idle:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// enter counts a command as using the disk, unless m is retired.
func (m *Medium) enter() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if !m.retired {
		m.users++
	}
	return !m.retired
}

func (m *Medium) leave() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.users--; m.users == 0 && m.idle != nil {
		close(m.idle)
		m.idle = nil
	}
}

// linksOf returns the links of the nexuses that match.
func (m *Medium) linksOf(match func(*Nexus) bool) []*link {
	m.mu.Lock()
	defer m.mu.Unlock()
	var links []*link
	for l := range m.links {
		if match(l.nexus) {
			links = append(links, l)
		}
	}
	return links
}

func (m *Medium) raise(a attention, match func(*Nexus) bool) {
	for _, l := range m.linksOf(match) {
		l.raise(a)
	}
}

// reset does a logical unit reset (SAM-5, 6.3.3) that the nexus by asked for.
func (m *Medium) reset(by *Nexus, a attention) {
	for _, l := range m.linksOf(func(*Nexus) bool { return true }) {
		l.raise(a)
		l.nexus.session.AbortTasks(l.number, l.nexus != by)
	}
	m.reservedBy.Store(nil)
	m.descriptorSense.Store(false)
	m.writeProtect.Store(false)
}

// inform records that n has read the capacity, as initiators do when they
// attach a disk but not when they reconnect to one. The record outlives the
// session: what this port writes from now on does not rest on dropped writes.
func (m *Medium) inform(n *Nexus) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.informed.Add(n.initiator, struct{}{})
}

// resumedBy reports whether n carries on from before a loss of writes.
func (m *Medium) resumedBy(n *Nexus) bool {
	if m.disk.DroppedWrites == nil || !m.disk.DroppedWrites() {
		return false
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if _, ok := m.informed.Get(n.initiator); ok {
		return false
	}
	for l := range m.links { // a live session is never forgotten
		if l.nexus == n && l.informed.Load() {
			return false
		}
	}
	return true
}
