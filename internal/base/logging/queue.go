package logging

import (
	"io"
	"sync"
	"time"
)

const (
	// patience is how long a reader may take over a line before it counts as stuck.
	patience = 250 * time.Millisecond
	// maxQueued bounds the bytes that wait for a reader that is stuck.
	maxQueued = 1 << 20
)

// NeverBlock returns a writer whose callers do not hang on a reader that has stopped reading. While w keeps up, a
// Write returns when w has the bytes, so nothing is left to flush at an exit. Otherwise they are queued, and beyond
// 1 MiB dropped, each Write as a whole. Errors of w are dropped too: a log has nowhere to report them.
func NeverBlock(w io.Writer) io.Writer {
	if q, ok := w.(*queue); ok {
		return q
	}
	return &queue{w: w}
}

type queue struct {
	w io.Writer

	mu      sync.Mutex
	pending []byte
	drained chan struct{} // closed when w has all that is pending; nil while it has
	stuck   bool
}

func (q *queue) Write(p []byte) (int, error) {
	q.mu.Lock()
	if len(q.pending) < maxQueued {
		q.pending = append(q.pending, p...)
	}
	if q.drained == nil {
		q.drained = make(chan struct{})
		go q.drain()
	}
	drained, stuck := q.drained, q.stuck
	q.mu.Unlock()
	if stuck {
		return len(p), nil
	}
	select {
	case <-drained:
	case <-time.After(patience):
		q.mu.Lock()
		q.stuck = q.drained != nil
		q.mu.Unlock()
	}
	return len(p), nil
}

func (q *queue) drain() {
	q.mu.Lock()
	defer q.mu.Unlock()
	for len(q.pending) > 0 {
		batch := q.pending
		q.pending = nil
		q.mu.Unlock()
		_, _ = q.w.Write(batch)
		q.mu.Lock()
	}
	close(q.drained)
	q.drained, q.stuck = nil, false
}
