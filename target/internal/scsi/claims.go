package scsi

import (
	"context"
	"slices"
	"sync"
)

// claim is a command's hold on a range of bytes, for as long as it is in a call
// to the disk.
type claim struct {
	off, end  int64
	exclusive bool
	blockers  int           // earlier claims in its way
	granted   chan struct{} // closed when blockers falls to 0
}

func (c *claim) conflicts(o *claim) bool {
	return c.off < o.end && o.off < c.end && (c.exclusive || o.exclusive)
}

// claimList is a readers-writer lock on ranges, granted in order of arrival.
type claimList struct {
	mu   sync.Mutex
	list []*claim
}

// try takes c if nothing is in its way.
func (l *claimList) try(c *claim) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if slices.ContainsFunc(l.list, c.conflicts) {
		return false
	}
	l.list = append(l.list, c)
	return true
}

// acquire takes c after all earlier claims that conflict with it.
func (l *claimList) acquire(ctx context.Context, c *claim) error {
	l.mu.Lock()
	c.blockers = 0
	for _, o := range l.list {
		if c.conflicts(o) {
			c.blockers++
		}
	}
	l.list = append(l.list, c)
	if c.blockers == 0 {
		l.mu.Unlock()
		return nil
	}
	c.granted = make(chan struct{})
	l.mu.Unlock()
	select {
	case <-c.granted:
		return nil
	case <-ctx.Done():
		l.release(c)
		return ctx.Err()
	}
}

func (l *claimList) release(c *claim) {
	l.mu.Lock()
	defer l.mu.Unlock()
	i := slices.Index(l.list, c)
	l.list = slices.Delete(l.list, i, i+1)
	for _, later := range l.list[i:] {
		if c.conflicts(later) {
			if later.blockers--; later.blockers == 0 {
				close(later.granted)
			}
		}
	}
}
