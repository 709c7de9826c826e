package web

import (
	"net"
	"net/http"
	"slices"
	"sync"
)

// crowd bounds the connections. A new one never waits: it takes the place of the one that has been silent for
// longest, or else of the oldest request.
type crowd struct {
	limit int

	mu    sync.Mutex
	conns []visitor // in the order of their last change
}

type visitor struct {
	net.Conn
	asking bool
}

func (c *crowd) track(conn net.Conn, state http.ConnState) {
	c.mu.Lock()
	defer c.mu.Unlock()
	at := slices.IndexFunc(c.conns, func(v visitor) bool { return v.Conn == conn })
	if at < 0 && state != http.StateNew { // it has lost its place
		return
	}
	if at < 0 && len(c.conns) >= c.limit {
		at = max(slices.IndexFunc(c.conns, func(v visitor) bool { return !v.asking }), 0)
		c.conns[at].Close()
	}
	if at >= 0 {
		c.conns = slices.Delete(c.conns, at, at+1)
	}
	if state != http.StateClosed {
		c.conns = append(c.conns, visitor{conn, state == http.StateActive})
	}
}
