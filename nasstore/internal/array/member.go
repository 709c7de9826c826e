package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

const (
	// A failed member rests for firstRest, and twice as long each time that it fails again soon after its return.
	firstRest   = time.Second
	longestRest = 30 * time.Second
	fullRest    = 5 * time.Second
)

var (
	// ErrNoMarker reports that the directory at a member's path is not that member.
	ErrNoMarker = errors.New("its marker is gone: it is not mounted, or the array's members were changed since this process started")
	errNotFound = errors.New("no directory has its marker")
	errSlow     = errors.New("it does not answer in time")
)

// member is one place in the array, and what this client knows of its health.
type member struct {
	id      uint64
	link    atomic.Pointer[link] // nil until a mount with its marker is found
	reading atomic.Int64         // bytes asked for and not yet received

	mu         sync.Mutex
	problem    error // nil while it is up
	since      time.Time
	rest       time.Duration
	avoidUntil time.Time // it was full
}

func (m *member) String() string {
	if l := m.link.Load(); l != nil {
		return l.mount.Path
	}
	return fmt.Sprintf("member %016x", m.id)
}

// trouble returns why the member is down, or nil.
func (m *member) trouble() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.problem
}

func (m *member) full() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return time.Now().Before(m.avoidUntil)
}

// answered reports whether a call's outcome is a statement by a member that is well.
func answered(err error) bool {
	for _, verdict := range []error{nil, fs.ErrNotExist, fs.ErrExist, fs.ErrInvalid, store.ErrConflict, store.ErrDamaged, store.ErrFull} {
		if errors.Is(err, verdict) {
			return true
		}
	}
	return false
}

// observe draws from a call's outcome what it says of the member's health.
func (a *roster) observe(ctx context.Context, m *member, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if errors.Is(err, store.ErrFull) {
		m.avoidUntil = time.Now().Add(fullRest)
	}
	callerGaveUp := ctx.Err() != nil && !errors.Is(context.Cause(ctx), errSlow)
	if answered(err) || callerGaveUp || m.problem != nil {
		return
	}
	if m.rest = min(2*m.rest, longestRest); m.rest == 0 || time.Since(m.since) > 2*longestRest {
		m.rest = firstRest
	}
	m.problem, m.since = err, time.Now()
	a.log.Warn("a member of the array failed", "member", m.String(), "error", err)
}

// admit puts a surveyed mount to use as the member that it says it is. One that failed lately must be urgently needed.
func (a *roster) admit(mount *Mount, s survey, urgent bool) error {
	if len(s.markers) == 0 {
		return errors.New("it has no marker: is it mounted?")
	}
	found := s.markers[0]
	i := slices.Index(a.layout.members, found.member)
	switch {
	case found.array != a.layout.array:
		return errors.New("it belongs to another array")
	case found.generation > a.layout.generation:
		return errors.New("the array's members were changed since this process started")
	case i < 0:
		return errors.New("it was replaced, and is no longer a member")
	}
	m := a.members[i]
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.problem == nil && m.link.Load().mount != mount {
		return fmt.Errorf("it is the same member as %v", m)
	}
	if m.problem != nil && !urgent && time.Since(m.since) < m.rest {
		return nil
	}
	if old := m.link.Load(); old == nil || old.mount != mount || old.marker != found.String() {
		m.link.Store(newLink(a, m, mount, found))
	}
	m.link.Load().filling.Store(s.filling)
	if m.problem != nil && !m.since.IsZero() {
		a.log.Info("a member of the array is back", "member", mount.Path)
	}
	m.problem, m.since = nil, time.Now()
	return nil
}

// watch looks, in the background and not too often, for members that are down among the mounts that are not in use.
func (a *roster) watch() {
	now, last := time.Now().UnixNano(), a.lastProbe.Load()
	if now-last < int64(firstRest) || !a.lastProbe.CompareAndSwap(last, now) {
		return
	}
	for _, mount := range a.mounts {
		if m := a.memberAt(mount); m != nil && m.trouble() == nil && !m.link.Load().filling.Load() {
			continue
		}
		go func() {
			ctx, cancel := context.WithTimeout(a.life, a.patience())
			defer cancel()
			if s, err := mount.survey(ctx); err == nil {
				_ = a.admit(mount, s, false) // Health says why not
			}
		}()
	}
}

func (a *roster) memberAt(mount *Mount) *member {
	for _, m := range a.members {
		if l := m.link.Load(); l != nil && l.mount == mount {
			return m
		}
	}
	return nil
}

// patience is how long a member may lag behind others that could do without it.
func (a *roster) patience() time.Duration { return a.timeout / 4 }

func (a *roster) majority() int { return len(a.members)/2 + 1 }

// witnesses is how many members must be heard to be sure that one of them has any given file.
func (a *roster) witnesses() int { return len(a.members) - a.layout.replicas + 1 }
