package meta

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/life"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
)

// Heartbeat shows other gateways that the owners of one pool live. While requests come, it renews a lease ahead of them.
type Heartbeat struct {
	// Timeout is the silence after which an owner counts as dead.
	Timeout time.Duration

	mu      sync.Mutex
	members []*member
	beating bool
	wake    wait.Bell
	running sync.WaitGroup
}

type member struct {
	owner    *Owner
	life     *life.Life
	requests func() int64
	seen     int64
	touching atomic.Bool
}

// Keep keeps an owner alive for the length of a life. requests counts what its LUN has been asked.
func (h *Heartbeat) Keep(o *Owner, l *life.Life, requests func() int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.members = append(h.members, &member{owner: o, life: l, requests: requests}); !h.beating {
		wake := wait.NewBell()
		h.beating, h.wake = true, wake
		h.running.Go(func() {
			for h.beat() {
				wake.Wait(context.Background(), min(LeaseTime/5, h.Timeout/8))
			}
		})
	}
}

// Close waits for the heartbeat to end. Every life has.
func (h *Heartbeat) Close() {
	h.mu.Lock()
	h.wake.Ring()
	h.mu.Unlock()
	h.running.Wait()
}

// beat starts the checks that are due, and reports whether any owner is left.
func (h *Heartbeat) beat() bool {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.members = slices.DeleteFunc(h.members, func(m *member) bool { return m.life.Err() != nil })
	now := time.Now()
	for _, m := range h.members {
		limit := h.Timeout / 5
		if requests := m.requests(); requests != m.seen {
			m.seen, limit = requests, min(limit, LeaseTime/2)
		}
		if m.owner.leaseAge(now) >= limit && m.touching.CompareAndSwap(false, true) {
			m.life.Go(func() {
				_ = m.owner.Touch(m.life.Ctx) // it gives up only when the LUN stops
				m.touching.Store(false)
			})
		}
	}
	h.beating = len(h.members) > 0
	return h.beating
}
