// Package link is a connection to the store that tries again, and keeps account of how the store is doing.
package link

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
	"github.com/hdfslun/hdfslun/store"
)

const (
	// Patience is how long a command bears with a store that fails.
	Patience = 20 * time.Second
	// FullPatience is how long anyone bears with one that is full.
	FullPatience = 3 * time.Second
	// MaxPause is the longest pause between two tries.
	MaxPause = time.Second

	minPause = 5 * time.Millisecond
	lateCall = time.Second // a call that has had no answer for this long is a trouble
)

type persistKey struct{}

// Persistent marks a context whose work never gives up on the store: an open LUN heals by itself.
func Persistent(ctx context.Context) context.Context {
	return context.WithValue(ctx, persistKey{}, true)
}

// Link is one user's connection to the store.
type Link struct {
	Store store.Store
	Space *budget.Space
	Log   *slog.Logger

	Sent, Fetched, Failures atomic.Int64

	mu       sync.Mutex
	troubles map[*Trouble]struct{}
}

// New returns a link with accounts of its own.
func New(st store.Store, space *budget.Space, log *slog.Logger) *Link {
	return &Link{Store: st, Space: space, Log: log, troubles: map[*Trouble]struct{}{}}
}

// Trouble is a piece of work that is failing, or waiting for an answer. The zero value has not failed yet.
type Trouble struct {
	since time.Time
	pause time.Duration
	err   error
}

// Retry calls do until it succeeds or fails in a way that another try cannot change.
func (k *Link) Retry(ctx context.Context, what string, do func() error) error {
	var t *Trouble
	for {
		err := do()
		if err == nil || isFinal(err) {
			k.Settle(t)
			return err
		}
		if t == nil {
			t = new(Trouble)
		}
		if err = k.BackOff(ctx, t, what, err); err != nil {
			k.Settle(t)
			return err
		}
	}
}

func isFinal(err error) bool {
	return fault.IsLoss(err) || errors.Is(err, store.ErrConflict) || errors.Is(err, format.ErrVersion) ||
		errors.Is(err, fault.ErrFenced) || errors.Is(err, fault.ErrFull) || errors.Is(err, fault.ErrUnreachable) ||
		errors.Is(err, errors.ErrUnsupported)
}

// BackOff notes a failure and pauses. It returns an error when it is time to give up.
func (k *Link) BackOff(ctx context.Context, t *Trouble, what string, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	k.Failures.Add(1)
	k.mu.Lock()
	if t.since.IsZero() {
		t.since, t.pause = time.Now(), 0
	}
	failure, waited, pause := fmt.Errorf("%s: %w", what, err), time.Since(t.since), t.pause
	t.err, t.pause = failure, min(max(2*pause, minPause), MaxPause)
	k.troubles[t] = struct{}{}
	k.mu.Unlock()

	full := errors.Is(err, store.ErrFull)
	if full {
		k.Space.RanOut(ctx)
	}
	if ctx.Value(persistKey{}) == nil {
		if full && waited > FullPatience {
			return fmt.Errorf("%s: %w", what, fault.ErrFull)
		} else if waited > Patience || errors.Is(err, fs.ErrPermission) {
			return failure
		}
	}
	k.Log.Warn("the store failed; trying again", "while", what, "error", err)
	return wait.Sleep(ctx, pause)
}

// Await notes that somebody waits for the store, which counts as a stall if it lasts. Settle ends it.
func (k *Link) Await() *Trouble {
	t := &Trouble{since: time.Now()}
	k.mu.Lock()
	defer k.mu.Unlock()
	k.troubles[t] = struct{}{}
	return t
}

// Settle forgets a trouble.
func (k *Link) Settle(t *Trouble) {
	if t == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.troubles, t)
	t.since = time.Time{}
}

var errNoAnswer = errors.New("a call to the store has had no answer")

// Stall returns for how long some work has been held up by the store, and the most telling reason.
func (k *Link) Stall() (stalled time.Duration, why error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	var failing time.Duration
	for t := range k.troubles {
		d := time.Since(t.since)
		if t.err != nil && d >= failing {
			failing, why = d, t.err
		} else if t.err == nil && d >= lateCall {
			stalled, why = max(stalled, d), cmp.Or(why, errNoAnswer)
		}
	}
	return max(stalled, failing), why
}

// FullFor returns for how long some work has found the store full.
func (k *Link) FullFor() (longest time.Duration) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for t := range k.troubles {
		if errors.Is(t.err, store.ErrFull) {
			longest = max(longest, time.Since(t.since))
		}
	}
	return longest
}

// YieldIfFull makes background work give up on a full store, whose last room is for the writes that it has accepted.
func (k *Link) YieldIfFull(ctx context.Context, err error) error {
	if errors.Is(err, store.ErrFull) {
		k.Space.RanOut(ctx)
		return fault.ErrFull
	}
	return err
}
