// Package wait has the ways in which a LUN's goroutines wait for each other.
//
// Whatever is held across a call to the store is built on channels, not on a mutex, so that every wait can be
// cancelled, and so that the crash simulation can run on a virtual clock.
package wait

import (
	"context"
	"time"
)

// Sleep pauses, or fails when ctx ends.
func Sleep(ctx context.Context, d time.Duration) error {
	if d <= 0 {
		return context.Cause(ctx)
	}
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-t.C:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Turn is a semaphore.
type Turn chan struct{}

// Take waits for a place.
func (t Turn) Take(ctx context.Context) error {
	select {
	case t <- struct{}{}:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// Give frees a place.
func (t Turn) Give() { <-t }

// With runs do while holding the turn.
func (t Turn) With(ctx context.Context, do func() error) error {
	if err := t.Take(ctx); err != nil {
		return err
	}
	defer t.Give()
	return do()
}

// Bell wakes one goroutine. Ringing it never blocks.
type Bell chan struct{}

// NewBell returns a bell that has not rung.
func NewBell() Bell { return make(Bell, 1) }

// Ring wakes the goroutine, now or when it next waits.
func (b Bell) Ring() {
	select {
	case b <- struct{}{}:
	default:
	}
}

// Wait returns when the bell rings or d has passed, and reports whether ctx lives on.
func (b Bell) Wait(ctx context.Context, d time.Duration) bool {
	t := time.NewTimer(d)
	defer t.Stop()
	select {
	case <-b:
	case <-t.C:
	case <-ctx.Done():
	}
	return ctx.Err() == nil
}

// Signal wakes all who wait for a change. Its user's lock guards it.
type Signal struct{ c chan struct{} }

// Next returns a channel that closes at the next change.
func (s *Signal) Next() <-chan struct{} {
	if s.c == nil {
		s.c = make(chan struct{})
	}
	return s.c
}

// Broadcast announces a change.
func (s *Signal) Broadcast() {
	if s.c != nil {
		close(s.c)
		s.c = nil
	}
}
