package fusefs

import (
	"context"
	"time"
)

// interruptEvery is how often a request that is slow looks whether its caller still wants it.
const interruptEvery = 500 * time.Millisecond

// request is who waits for an answer, and the kernel's word that a signal has reached them.
type request struct {
	thread      uint32
	interrupted <-chan struct{}
}

// context returns one that ends when the caller has been told to end. The kernel reports any signal, such as a timer's,
// and only the first; and no program expects EINTR from a disk. So it is the signals themselves that decide.
func (r request) context(parent context.Context) (_ context.Context, done func()) {
	ctx, cancel := context.WithCancel(parent)
	watch := time.AfterFunc(interruptEvery, func() {
		select {
		case <-r.interrupted:
		case <-ctx.Done():
		}
		for ctx.Err() == nil && !toldToEnd(r.thread) {
			time.Sleep(interruptEvery)
		}
		cancel()
	})
	return ctx, func() {
		watch.Stop()
		cancel()
	}
}
