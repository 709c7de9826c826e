// Package idle keeps connections between uses.
package idle

import (
	"io"
	"slices"
	"sync"
	"time"
)

// Pool holds at most Max connections, each for at most TTL. The most recent one is used first, so that a pool
// shrinks to what the load needs. A pool that nobody uses any more empties itself.
type Pool[C io.Closer] struct {
	Max int
	TTL time.Duration

	mu       sync.Mutex
	entries  []entry[C] // the oldest first
	sweeping bool
}

type entry[C any] struct {
	conn  C
	since time.Time
}

// Get takes a connection, if there is one.
func (p *Pool[C]) Get() (conn C, ok bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	last := len(p.entries) - 1
	if last < 0 || time.Since(p.entries[last].since) >= p.TTL {
		return conn, false
	}
	conn = p.entries[last].conn
	p.entries = slices.Delete(p.entries, last, last+1)
	return conn, true
}

// Put gives a connection back.
func (p *Pool[C]) Put(conn C) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.entries = append(p.entries, entry[C]{conn, time.Now()})
	p.closeOldest(len(p.entries) - p.Max)
	if !p.sweeping {
		p.sweeping = true
		time.AfterFunc(p.TTL, p.sweep)
	}
}

// Drain closes all connections in the pool.
func (p *Pool[C]) Drain() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.closeOldest(len(p.entries))
}

func (p *Pool[C]) sweep() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for len(p.entries) > 0 && time.Since(p.entries[0].since) >= p.TTL {
		p.closeOldest(1)
	}
	if p.sweeping = len(p.entries) > 0; p.sweeping {
		time.AfterFunc(p.TTL, p.sweep)
	}
}

func (p *Pool[C]) closeOldest(n int) {
	if n <= 0 {
		return
	}
	for _, e := range p.entries[:n] {
		e.conn.Close()
	}
	p.entries = slices.Delete(p.entries, 0, n)
}
