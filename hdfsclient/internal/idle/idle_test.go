package idle

import (
	"testing"
	"testing/synctest"
	"time"
)

type conn chan struct{}

func (c conn) Close() error { close(c); return nil }

func (c conn) closed() bool {
	select {
	case <-c:
		return true
	default:
		return false
	}
}

func TestAPoolIsBoundedInSizeAndTime(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		pool := Pool[conn]{Max: 2, TTL: time.Second}
		a, b, c := make(conn), make(conn), make(conn)
		pool.Put(a)
		time.Sleep(time.Second / 2)
		pool.Put(b)
		pool.Put(c)
		if got, _ := pool.Get(); got != c || !a.closed() || b.closed() {
			t.Fatal("the pool did not close the oldest and give the newest")
		}
		time.Sleep(2 * time.Second)
		if _, ok := pool.Get(); ok || !b.closed() || c.closed() {
			t.Fatal("the pool did not close what lay idle, and that alone")
		}
	})
}
