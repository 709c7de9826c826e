package rpc

import (
	"context"
	"time"
)

// Backoff spaces out attempts: each pause is twice the last, up to Max.
type Backoff struct{ Next, Max time.Duration }

// Wait pauses, and reports whether there is time for another attempt.
func (b *Backoff) Wait(ctx context.Context, deadline time.Time) bool {
	pause := b.Next
	b.Next = min(2*b.Next, b.Max)
	if time.Until(deadline) <= pause {
		return false
	}
	select {
	case <-time.After(pause):
		return true
	case <-ctx.Done():
		return false
	}
}
