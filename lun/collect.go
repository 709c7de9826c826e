package lun

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const (
	deleteBatch = 256
	maxDead     = 1 << 20 // more are left for a sweep to find
	sweepEvery  = 10 * time.Minute
)

// collector follows a LUN's own files from the choice of a name to their deletion. It has a lock of its own.
//
// A file is deleted only when the record or head that made it obsolete is durable, and no read has it pinned. One
// that a snapshot or a clone may hold is left to a sweep, which looks at them all.
type collector struct {
	wake       bell
	collecting turn
	sweeping   turn
	awaited    atomic.Int32 // sweeps that a caller is waiting for

	mu       sync.Mutex
	next     format.Number
	unborn   map[format.Number]struct{} // being written, or waiting for their record
	pins     map[format.Number]int
	dead     []format.File // obsolete here, and perhaps shared
	garbage  []format.File // needed by nobody
	shared   format.Number // files below this may belong to others too; 0 until the catalog has been read
	sweepDue bool
}

func (c *collector) locked(do func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	do()
}

// conceive returns the number for a new file, which sweeps will spare.
func (c *collector) conceive() (n format.Number) {
	c.locked(func() {
		n, c.next = c.next, c.next+1
		c.unborn[n] = struct{}{}
	})
	return n
}

// born notes that the state now knows a file.
func (c *collector) born(n format.Number) { c.locked(func() { delete(c.unborn, n) }) }

// discard deletes a new file that nothing will ever name.
func (c *collector) discard(f format.File) {
	c.locked(func() {
		delete(c.unborn, f.Number)
		c.garbage = append(c.garbage, f)
	})
	c.wake.ring()
}

// miscarry is discard for a file that failed. If the store was asked to make it, it may still do so later.
func (c *collector) miscarry(f format.File, asked bool) {
	if !asked {
		c.born(f.Number)
		return
	}
	c.discard(f)
	c.wantSweep()
}

func (c *collector) wantSweep() { c.locked(func() { c.sweepDue = true }) }

// retire takes files that the state no longer needs.
func (c *collector) retire(files []format.File) {
	if len(files) == 0 {
		return
	}
	c.locked(func() {
		if len(c.dead) > maxDead {
			c.sweepDue = true
		} else {
			c.dead = append(c.dead, files...)
		}
	})
	c.wake.ring()
}

func (c *collector) isShared(n format.Number) (shared bool) {
	c.locked(func() { shared = n < c.shared })
	return shared
}

func (c *collector) isPinned(n format.Number) (pinned bool) {
	c.locked(func() { pinned = c.pins[n] > 0 })
	return pinned
}

// pin keeps a view's files from deletion. The caller holds the LUN's lock, so none of them has been retired.
func (l *LUN) pin(v *view) {
	for _, src := range v.sources {
		if n := len(v.pinned); src.file != 0 && (n == 0 || v.pinned[n-1] != src.file) {
			v.pinned = append(v.pinned, src.file)
		}
	}
	if slices.Sort(v.pinned); len(v.pinned) == 0 {
		return
	}
	v.pinned = slices.Compact(v.pinned)
	l.files.locked(func() {
		for _, n := range v.pinned {
			l.files.pins[n]++
		}
	})
}

func (l *LUN) unpin(v *view) {
	l.files.locked(func() {
		for _, n := range v.pinned {
			if l.files.pins[n]--; l.files.pins[n] == 0 {
				delete(l.files.pins, n)
			}
		}
	})
}

// deletable takes the files that can be deleted now.
func (c *collector) deletable() (files []format.File) {
	c.locked(func() {
		if c.shared != 0 {
			for _, f := range c.dead {
				if f.Number >= c.shared {
					c.garbage = append(c.garbage, f)
				} else {
					c.sweepDue = true
				}
			}
			c.dead = nil
		}
		c.garbage = slices.DeleteFunc(c.garbage, func(f format.File) bool {
			free := c.pins[f.Number] == 0
			if free {
				files = append(files, f)
			}
			return free
		})
	})
	return files
}

// collect deletes what can be deleted now.
func (l *LUN) collect(ctx context.Context) error {
	return l.files.collecting.with(ctx, func() error {
		for some := range slices.Chunk(l.files.deletable(), deleteBatch) {
			if err := l.owner.remove(ctx, some); err != nil {
				l.files.wantSweep()
				return err
			}
		}
		return nil
	})
}

// keepCollecting deletes obsolete files, a few at a time where it can.
func (l *LUN) keepCollecting() {
	const gather = 50 * time.Millisecond
	for l.files.wake.wait(l.ctx, idleTime/2) && sleep(l.ctx, gather) == nil {
		if err := l.collect(l.ctx); err != nil && l.Err() == nil {
			l.log.Warn("cannot delete obsolete files", "error", err)
		}
	}
}

// collectAtClose deletes the obsolete files of a LUN that has been handed over, and the unfinished ones. Those that
// it cannot, the next owner's sweep finds.
func (l *LUN) collectAtClose(ctx context.Context) {
	c, root := &l.files, l.owner.head().Root
	c.locked(func() {
		delete(c.unborn, root.Checkpoint.File)
		for _, log := range root.Logs {
			delete(c.unborn, log.File)
		}
		if len(l.commits.flying) == 0 { // else the log may end with a record that names one
			for n := range c.unborn {
				c.garbage = append(c.garbage, l.st.file(n, format.KindChunk))
			}
		}
	})
	_ = l.collect(ctx)
}
