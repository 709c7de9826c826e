package main

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

// writeBehind is how far a member lets writers run ahead of its wire, as an NFS client's page cache does.
const writeBehind = 100 * time.Millisecond

// throttled is a member behind a wire of one rate, which reads and writes share. Each call to its server costs a delay.
type throttled struct {
	store.Tree
	rate  float64 // bytes a second
	delay time.Duration
	on    *atomic.Bool

	mu        sync.Mutex
	busyUntil time.Time
}

// send queues bytes on the wire, and returns when they will have crossed it.
func (t *throttled) send(bytes int) time.Time {
	now := time.Now()
	if !t.on.Load() {
		return now
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.busyUntil = now.Add(max(0, t.busyUntil.Sub(now)) + time.Duration(float64(bytes)/t.rate*float64(time.Second)))
	return t.busyUntil
}

// roundTrip waits for the answer to a request that reaches the server at once, or after sent.
func (t *throttled) roundTrip(sent time.Time) {
	if t.on.Load() {
		time.Sleep(max(0, time.Until(sent)) + t.delay)
	}
}

func (t *throttled) call() store.Tree {
	t.roundTrip(time.Time{})
	return t.Tree
}

func (t *throttled) Create(ctx context.Context, name string, opt store.CreateOptions) (store.Writer, error) {
	w, err := t.call().Create(ctx, name, opt)
	return &throttledWriter{Writer: w, member: t}, err
}

func (t *throttled) ReadAt(ctx context.Context, name string, p []byte, off int64, good func([]byte) bool) error {
	err := t.Tree.ReadAt(ctx, name, p, off, good)
	if err != nil {
		p = nil
	}
	t.roundTrip(t.send(len(p)))
	return err
}

func (t *throttled) Length(ctx context.Context, name string) (int64, error) {
	return t.call().Length(ctx, name)
}

func (t *throttled) List(ctx context.Context, dir string) ([]store.Entry, error) {
	return t.call().List(ctx, dir)
}

func (t *throttled) Stat(ctx context.Context, name string) (store.Entry, error) {
	return t.call().Stat(ctx, name)
}

func (t *throttled) SetModTime(ctx context.Context, name string, when time.Time) error {
	return t.call().SetModTime(ctx, name, when)
}

func (t *throttled) Rename(ctx context.Context, from, to string) error {
	return t.call().Rename(ctx, from, to)
}

func (t *throttled) Remove(ctx context.Context, name string) error { return t.call().Remove(ctx, name) }
func (t *throttled) Prune(ctx context.Context, dir string) error   { return t.call().Prune(ctx, dir) }
func (t *throttled) Mkdir(ctx context.Context, dir string) error   { return t.call().Mkdir(ctx, dir) }

type throttledWriter struct {
	store.Writer
	member *throttled
	sent   time.Time
}

func (w *throttledWriter) Write(ctx context.Context, p []byte) error {
	w.sent = w.member.send(len(p))
	time.Sleep(time.Until(w.sent) - writeBehind)
	return w.Writer.Write(ctx, p)
}

func (w *throttledWriter) Sync(ctx context.Context) func(context.Context) error {
	sent, wait := w.sent, w.Writer.Sync(ctx)
	return func(ctx context.Context) error {
		w.member.roundTrip(sent)
		return wait(ctx)
	}
}

func (w *throttledWriter) Close(ctx context.Context) error {
	w.member.roundTrip(w.sent)
	return w.Writer.Close(ctx)
}
