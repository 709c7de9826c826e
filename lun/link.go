package lun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

const (
	// How long a command bears with a store that fails, or is full.
	patience, fullPatience = 20 * time.Second, 3 * time.Second
	minPause, maxPause     = 5 * time.Millisecond, time.Second
)

type persistKey struct{}

// persistent marks a context whose work never gives up on the store: an open LUN heals by itself.
func persistent(ctx context.Context) context.Context {
	return context.WithValue(ctx, persistKey{}, true)
}

// link is a connection to the store that retries, and keeps account of how the store is doing.
type link struct {
	Store
	space *space
	log   *slog.Logger

	sent, fetched, failures atomic.Int64

	mu       sync.Mutex
	troubles map[*trouble]struct{}
}

// trouble is a piece of work that is failing.
type trouble struct {
	since time.Time
	pause time.Duration
	err   error
}

// retry calls do until it succeeds or fails in a way that another try cannot change.
func (k *link) retry(ctx context.Context, what string, do func() error) error {
	var t *trouble
	for {
		err := do()
		if err == nil || isFinal(err) {
			k.settle(t)
			return err
		}
		if t == nil {
			t = new(trouble)
		}
		if err = k.backOff(ctx, t, what, err); err != nil {
			k.settle(t)
			return err
		}
	}
}

func isFinal(err error) bool {
	return isLoss(err) || errors.Is(err, store.ErrConflict) || errors.Is(err, ErrFormat) || errors.Is(err, ErrFenced) ||
		errors.Is(err, ErrFull) || errors.Is(err, errors.ErrUnsupported)
}

// backOff notes a failure and pauses. It returns an error when it is time to give up.
func (k *link) backOff(ctx context.Context, t *trouble, what string, err error) error {
	if ctx.Err() != nil {
		return context.Cause(ctx)
	}
	k.failures.Add(1)
	k.mu.Lock()
	if t.since.IsZero() {
		t.since, t.pause = time.Now(), 0
	}
	failure, waited, pause := fmt.Errorf("%s: %w", what, err), time.Since(t.since), t.pause
	t.err, t.pause = failure, min(max(2*pause, minPause), maxPause)
	k.troubles[t] = struct{}{}
	k.mu.Unlock()

	full := errors.Is(err, store.ErrFull)
	if full {
		k.space.ranOut(ctx)
	}
	if ctx.Value(persistKey{}) == nil {
		if full && waited > fullPatience {
			return fmt.Errorf("%s: %w", what, ErrFull)
		} else if waited > patience || errors.Is(err, fs.ErrPermission) {
			return failure
		}
	}
	k.log.Warn("the store failed; trying again", "while", what, "error", err)
	return sleep(ctx, pause)
}

// settle forgets a trouble.
func (k *link) settle(t *trouble) {
	if t == nil {
		return
	}
	k.mu.Lock()
	defer k.mu.Unlock()
	delete(k.troubles, t)
	t.since = time.Time{}
}

// worstTrouble returns the work that has been failing longest: for how long, and why.
func (k *link) worstTrouble() (stalled time.Duration, err error) {
	k.mu.Lock()
	defer k.mu.Unlock()
	for t := range k.troubles {
		if d := time.Since(t.since); d >= stalled {
			stalled, err = d, t.err
		}
	}
	return stalled, err
}

// read fills p from a file, trying replicas until good accepts one.
func (k *link) read(ctx context.Context, f format.File, p []byte, off int64, good func([]byte) bool) error {
	name := f.Name()
	k.fetched.Add(int64(len(p)))
	return k.retry(ctx, "reading "+name, func() error { return k.ReadAt(ctx, name, p, off, good) })
}

// readTwins returns what is stored as twins of the given size at off.
func (k *link) readTwins(ctx context.Context, f format.File, off, size int64) (payload []byte, err error) {
	if size > 1<<20 { // the size is stored too: believe it only if the file is that long
		if err := k.read(ctx, f, make([]byte, 1), off+size-1, anyBytes); err != nil {
			return nil, err
		}
	}
	err = k.read(ctx, f, make([]byte, size), off, func(p []byte) (ok bool) {
		payload, ok = f.Seal().OpenTwins(p, off)
		return ok
	})
	return payload, err
}

func anyBytes([]byte) bool { return true }

func (k *link) length(ctx context.Context, name string) (n int64, err error) {
	err = k.retry(ctx, "measuring "+name, func() (err error) {
		n, err = k.Length(ctx, name)
		return err
	})
	return n, err
}

// list returns a directory's entries, and none for one that is not there.
func (k *link) list(ctx context.Context, dir string) (entries []Entry, err error) {
	err = k.retry(ctx, "listing "+dir, func() (err error) {
		entries, err = k.List(ctx, dir)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return entries, err
}

func (k *link) load(ctx context.Context, key string) (r Record, err error) {
	err = k.retry(ctx, "loading "+key, func() (err error) {
		r, err = k.Load(ctx, key)
		return err
	})
	return r, err
}

func (k *link) swap(ctx context.Context, key string, old, next Version, value []byte) error {
	k.sent.Add(2 * int64(len(value)))
	return k.retry(ctx, "changing "+key, func() error { return k.Swap(ctx, key, old, next, value) })
}

// create starts a file, with no retry: after any failure the caller takes a new name.
func (k *link) create(ctx context.Context, f format.File, maxSize int64) (*meteredWriter, error) {
	w, err := k.Create(ctx, f.Name(), CreateOptions{MaxSize: maxSize, Parents: true})
	if err != nil {
		return nil, asWriteFailure(err)
	}
	return &meteredWriter{w, &k.sent}, nil
}

type meteredWriter struct {
	Writer
	sent *atomic.Int64
}

func (w *meteredWriter) Write(ctx context.Context, p []byte) error {
	w.sent.Add(int64(len(p)))
	return asWriteFailure(w.Writer.Write(ctx, p))
}

func (w *meteredWriter) Close(ctx context.Context) error { return asWriteFailure(w.Writer.Close(ctx)) }

func (w *meteredWriter) Publish(ctx context.Context) (wait func(context.Context) error) {
	if p, ok := w.Writer.(store.Publisher); ok {
		return p.Publish(ctx)
	}
	return nil
}

// asWriteFailure keeps a new file's vanishing, as when its empty directory was pruned, from counting as a loss.
func asWriteFailure(err error) error {
	if isLoss(err) {
		return errors.New(err.Error())
	}
	return err
}
