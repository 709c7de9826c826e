package iscsi

import (
	"context"
	"runtime"
	"slices"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// advance does what t needs before it can run, and reports whether it can now.
func (c *conn) advance(t *task) bool {
	if t.busy || t.unsolicited || t.starved {
		return false
	}
	t.settle()
	if t.received < t.Takes || t.outstanding > 0 {
		c.solicit(t)
		return false
	}
	return t.previous == nil && (c.barriers == 0 || c.enabled(t))
}

// enabled applies the task attributes (SAM-5, 8.6) within one unit.
func (c *conn) enabled(t *task) bool {
	if t.attribute == attributeHeadOfQueue {
		return true
	}
	earlier := c.tasks[:slices.Index(c.tasks, t)]
	return !slices.ContainsFunc(earlier, func(o *task) bool {
		return o.Unit == t.Unit && (o.isBarrier() || t.attribute == attributeOrdered)
	})
}

// startWaiting starts the tasks that nothing holds back any more.
func (c *conn) startWaiting() {
	for _, t := range c.tasks {
		if c.advance(t) {
			c.dispatch(t)
		}
	}
}

// follow makes a write wait for the one before it if it continues that one, so
// that the disk sees a stream in the order in which it was sent.
func (c *conn) follow(t *task) {
	if !t.IsWrite() || t.isBarrier() {
		return
	}
	if last := c.lastWrite; last != nil && t.Continues(&last.Task) {
		last.next, t.previous = t, last
	}
	c.lastWrite = t
}

func (c *conn) unchain(t *task) {
	if t.previous != nil {
		t.previous.next = t.next
	}
	if t.next != nil {
		t.next.previous = t.previous
	}
	if c.lastWrite == t {
		c.lastWrite = nil
	}
	t.previous, t.next = nil, nil
}

// letNextWrite starts the write that waits for t.
func (c *conn) letNextWrite(t *task) {
	next := t.next
	c.unchain(t)
	if next != nil && c.advance(next) {
		c.dispatch(next)
	}
}

// attempt runs t on the reader as far as that takes no waiting.
func (c *conn) attempt(t *task) {
	if t.Step == scsi.NeedsRun {
		t.busy = true
		c.unlocked(t.Try)
		if !c.reclaim(t) {
			return
		}
	}
	switch t.Step {
	case scsi.NeedsRun:
		c.dispatch(t)
	case scsi.NeedsFlush:
		c.awaitFlush(t)
		c.flushes = append(c.flushes, t)
	case scsi.Done:
		c.complete(t)
	}
}

// awaitFlush lets go of what a task does not need while the disk is flushed.
func (c *conn) awaitFlush(t *task) {
	t.busy = true
	c.letNextWrite(t)
	if t.In == nil {
		t.buffer.Release()
		t.buffer, t.Buffer = nil, nil
	}
}

// dispatchFlushes gives the reader's tasks that need a flush to one worker for each disk.
func (c *conn) dispatchFlushes() {
	for len(c.flushes) > 0 {
		first := c.flushes[0]
		c.flushes = slices.DeleteFunc(c.flushes, func(t *task) bool {
			if t.SameDisk(&first.Task) {
				first.partners = append(first.partners, t)
				return true
			}
			return false
		})
		c.dispatch(first)
	}
}

func (c *conn) dispatch(t *task) {
	t.busy = true
	c.working++
	c.server.workers.start(t)
}

// work is a worker's whole job.
func (t *task) work() {
	c := t.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(t.partners) > 0 {
		c.flushTogether(t)
	} else {
		c.run(t)
	}
	if c.working > 1 && !c.writing && c.out.Len() < batchSize {
		// Others are often woken by the same event: let their replies join this one.
		c.unlocked(runtime.Gosched)
	}
	c.flush()
	c.working--
	if c.ended {
		c.changed.Broadcast()
	}
}

func (c *conn) run(t *task) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	t.cancel = cancel
	if t.Step == scsi.NeedsRun && !t.Aborted() {
		if t.IsWrite() && !t.Buffered() {
			c.letNextWrite(t) // writes that take long must overlap, so only their starts are in order
		}
		c.unlocked(func() { t.Run(ctx) })
	}
	if t.Step == scsi.NeedsFlush {
		c.awaitFlush(t)
		c.unlocked(func() { scsi.Flush(ctx, &t.Task) })
	}
	if c.reclaim(t) {
		c.complete(t)
	}
}

func (c *conn) flushTogether(first *task) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	tasks, aborted := make([]*scsi.Task, 0, len(first.partners)), 0
	giveUp := func() { // the flush ends with the last task that wants it
		if aborted++; aborted == len(tasks) {
			cancel()
		}
	}
	for _, t := range first.partners {
		if !t.Aborted() {
			tasks, t.cancel = append(tasks, &t.Task), giveUp
		}
	}
	if len(tasks) > 0 {
		c.unlocked(func() { scsi.Flush(ctx, tasks...) })
	}
	// The list belongs to the first task, which is therefore freed last.
	for _, t := range slices.Backward(first.partners) {
		if c.reclaim(t) {
			c.complete(t)
		}
	}
}
