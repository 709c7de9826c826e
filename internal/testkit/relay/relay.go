// Package relay lets a test cut the network between a client and a server: the client is given a relay's address in
// place of the server's.
package relay

import (
	"context"
	"net"
	"sync"
	"testing"
)

// Relay passes TCP connections on. While it is cut they stay open and silent, as behind a failed switch.
type Relay struct {
	Addr string

	mu     sync.Mutex
	healed chan struct{} // closed unless it is cut
}

// New starts a relay to a server, for as long as the test lasts.
func New(t testing.TB, server string) *Relay {
	t.Helper()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	ctx, cancel := context.WithCancel(context.Background())
	t.Cleanup(func() {
		cancel()
		listener.Close()
	})
	r := &Relay{Addr: listener.Addr().String(), healed: make(chan struct{})}
	close(r.healed)
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go r.join(ctx, client, server)
		}
	}()
	return r
}

// Cut holds back everything, in both directions.
func (r *Relay) Cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.healed = make(chan struct{})
}

// Heal undoes Cut. What was held back arrives late.
func (r *Relay) Heal() {
	r.mu.Lock()
	defer r.mu.Unlock()
	close(r.healed)
}

// passable waits out a cut, and reports whether the connection is still wanted.
func (r *Relay) passable(ctx context.Context) bool {
	r.mu.Lock()
	healed := r.healed
	r.mu.Unlock()
	select {
	case <-healed:
		return true
	case <-ctx.Done():
		return false
	}
}

func (r *Relay) join(ctx context.Context, client net.Conn, addr string) {
	defer client.Close()
	if !r.passable(ctx) {
		return
	}
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer server.Close()
	ctx, cancel := context.WithCancel(ctx)
	pass := func(to, from net.Conn) {
		defer cancel()
		for buf := make([]byte, 64<<10); ; {
			n, err := from.Read(buf)
			if !r.passable(ctx) || err != nil {
				return
			}
			if _, err := to.Write(buf[:n]); err != nil {
				return
			}
		}
	}
	go pass(server, client)
	go pass(client, server)
	<-ctx.Done()
}
