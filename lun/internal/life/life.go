// Package life ties the parts of an open LUN to its end: their workers stop, and their waits return.
//
// A part that has memory outside the Go heap checks Err under its own lock before it touches that memory, and frees it
// under the same lock once the life is halted.
package life

import (
	"context"
	"fmt"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
)

// Life is the time from a LUN's opening to its end.
type Life struct {
	// Ctx ends, with the reason, when the LUN stops. Work under it never gives up on the store.
	Ctx context.Context
	// Stop ends Ctx, and waits for nothing.
	Stop context.CancelCauseFunc
	// StallLimit is how long one request waits.
	StallLimit time.Duration

	link    *link.Link
	mu      sync.Mutex
	workers sync.WaitGroup
}

// Begin starts a life that also ends with parent.
func Begin(parent context.Context, k *link.Link, stallLimit time.Duration) *Life {
	l := &Life{link: k, StallLimit: stallLimit}
	l.Ctx, l.Stop = context.WithCancelCause(link.Persistent(parent))
	return l
}

// Err says why the LUN has stopped, or is nil.
func (l *Life) Err() error {
	if l.Ctx.Err() == nil {
		return nil
	}
	return context.Cause(l.Ctx)
}

// Go starts a worker, unless the LUN has stopped.
func (l *Life) Go(work func()) (started bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if started = l.Err() == nil; started {
		l.workers.Go(work)
	}
	return started
}

// Halt stops the LUN and waits for its workers.
func (l *Life) Halt() {
	l.mu.Lock()
	l.Stop(fault.ErrClosed)
	l.mu.Unlock()
	l.workers.Wait()
}

// Tied returns a context that also ends with the LUN.
func (l *Life) Tied(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if err := l.Err(); err != nil {
		cancel(err)
	}
	unlink := context.AfterFunc(l.Ctx, func() { cancel(l.Err()) })
	return ctx, func() {
		unlink()
		cancel(nil)
	}
}

// Bound returns the context in which a request may call the store: it ends with the LUN, and at the stall limit.
func (l *Life) Bound(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithTimeoutCause(link.Persistent(ctx), l.StallLimit, fault.ErrStalled)
	ctx, untie := l.Tied(ctx)
	return ctx, func() {
		untie()
		cancel()
	}
}

// Await returns when ready holds, or fails. The caller holds mu, which guards changed, and which Await lets go of while
// it waits.
func (l *Life) Await(ctx context.Context, mu sync.Locker, changed *wait.Signal, ready func() bool) error {
	if err := l.Err(); err != nil || ready() {
		return err
	}
	began, tick := time.Now(), time.NewTicker(min(time.Second, l.StallLimit))
	defer tick.Stop()
	for {
		var err error
		next := changed.Next()
		mu.Unlock()
		select {
		case <-next:
		case <-l.Ctx.Done():
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-tick.C:
			err = l.giveUp(time.Since(began))
		}
		mu.Lock()
		if stopped := l.Err(); stopped != nil || ready() {
			return stopped
		} else if err != nil {
			return err
		}
	}
}

// giveUp says why a request that has waited so long should wait no more.
func (l *Life) giveUp(waited time.Duration) error {
	if min(waited, l.link.FullFor()) > link.FullPatience {
		return fault.ErrFull
	} else if waited < l.StallLimit {
		return nil
	}
	if _, why := l.link.Stall(); why != nil {
		return fmt.Errorf("%w: %s", fault.ErrStalled, why.Error())
	}
	return fault.ErrStalled
}
