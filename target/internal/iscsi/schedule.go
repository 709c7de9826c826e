package iscsi

import (
	"context"
	"runtime"
	"slices"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// advance does what t needs before it can run, and reports whether it can now.
func (s *taskSet) advance(t *task) bool {
	if t.busy || t.unsolicited || t.starved {
		return false
	}
	t.settle()
	if t.received < t.Takes || t.outstanding > 0 {
		s.solicit(t)
		return false
	}
	return t.previous == nil && (s.barriers == 0 || s.enabled(t))
}

// enabled applies the task attributes (SAM-5, 8.6) within one unit.
func (s *taskSet) enabled(t *task) bool {
	if t.attribute == attributeHeadOfQueue {
		return true
	}
	earlier := s.list[:slices.Index(s.list, t)]
	return !slices.ContainsFunc(earlier, func(o *task) bool {
		return o.Unit == t.Unit && (o.isBarrier() || t.attribute == attributeOrdered)
	})
}

// startWaiting starts the tasks that nothing holds back any more.
func (s *taskSet) startWaiting() {
	for _, t := range s.list {
		if s.advance(t) {
			s.dispatch(t)
		}
	}
}

// follow makes a write wait for the one before it if it continues that one, so
// that the disk sees a stream in the order in which it was sent.
func (s *taskSet) follow(t *task) {
	if !t.IsWrite() || t.isBarrier() {
		return
	}
	if last := s.lastWrite; last != nil && t.Continues(&last.Task) {
		last.next, t.previous = t, last
	}
	s.lastWrite = t
}

func (s *taskSet) unchain(t *task) {
	if t.previous != nil {
		t.previous.next = t.next
	}
	if t.next != nil {
		t.next.previous = t.previous
	}
	if s.lastWrite == t {
		s.lastWrite = nil
	}
	t.previous, t.next = nil, nil
}

// letNextWrite starts the write that waits for t.
func (s *taskSet) letNextWrite(t *task) {
	next := t.next
	s.unchain(t)
	if next != nil && s.advance(next) {
		s.dispatch(next)
	}
}

// attempt runs t on the reader as far as that takes no waiting.
func (s *taskSet) attempt(t *task) {
	if t.Step == scsi.NeedsRun {
		t.busy = true
		s.conn.unlocked(t.Try)
		if !s.reclaim(t) {
			return
		}
	}
	switch t.Step {
	case scsi.NeedsRun:
		s.dispatch(t)
	case scsi.NeedsFlush:
		s.awaitFlush(t)
		s.flushes = append(s.flushes, t)
	case scsi.Done:
		s.complete(t)
	}
}

// awaitFlush lets go of what a task does not need while the disk is flushed.
func (s *taskSet) awaitFlush(t *task) {
	t.busy = true
	s.letNextWrite(t)
	if t.In == nil {
		t.buffer.Release()
		t.buffer, t.Buffer = nil, nil
	}
}

// dispatchFlushes gives the reader's tasks that need a flush to one worker for each disk.
func (s *taskSet) dispatchFlushes() {
	for len(s.flushes) > 0 {
		first := s.flushes[0]
		s.flushes = slices.DeleteFunc(s.flushes, func(t *task) bool {
			if t.SameDisk(&first.Task) {
				first.partners = append(first.partners, t)
				return true
			}
			return false
		})
		s.dispatch(first)
	}
}

func (s *taskSet) dispatch(t *task) {
	t.busy = true
	s.working++
	s.conn.server.workers.start(t)
}

// work is a worker's whole job.
func (t *task) work() {
	c := t.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(t.partners) > 0 {
		c.tasks.flushTogether(t)
	} else {
		c.tasks.run(t)
	}
	if c.tasks.working > 1 && !c.replies.writing && c.replies.out.Len() < batchSize {
		// Others are often woken by the same event: let their replies join this one.
		c.unlocked(runtime.Gosched)
	}
	c.replies.flush()
	c.tasks.working--
	if c.ended {
		c.changed.Broadcast()
	}
}

func (s *taskSet) run(t *task) {
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	t.cancel = cancel
	if t.Step == scsi.NeedsRun && !t.Aborted() {
		if t.IsWrite() && !t.Buffered() {
			s.letNextWrite(t) // writes that take long must overlap, so only their starts are in order
		}
		s.conn.unlocked(func() { t.Run(ctx) })
	}
	if t.Step == scsi.NeedsFlush {
		s.awaitFlush(t)
		s.conn.unlocked(func() { scsi.Flush(ctx, &t.Task) })
	}
	if s.reclaim(t) {
		s.complete(t)
	}
}

func (s *taskSet) flushTogether(first *task) {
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
		s.conn.unlocked(func() { scsi.Flush(ctx, tasks...) })
	}
	// The list belongs to the first task, which is therefore freed last.
	for _, t := range slices.Backward(first.partners) {
		if s.reclaim(t) {
			s.complete(t)
		}
	}
}

// refuseStalled counts one tick for each task, and answers BUSY to those that
// have waited too long. Linux retries that for free, whereas it takes a disk
// offline for good after a few commands that had no answer.
func (s *taskSet) refuseStalled() {
	c := s.conn
	var stalled []*task
	for _, t := range s.list {
		if t.GotOn() {
			t.waited = 0
		}
		// No status may overtake the data that is on its way (RFC 7143, 11.4).
		if t.waited += c.watch.period; t.waited > c.server.opt.StallLimit && !t.awaitsData() && t.Recall() {
			stalled = append(stalled, t)
		}
	}
	if len(stalled) > 0 {
		s.abortWhere(func(t *task) bool { return slices.Contains(stalled, t) }, scsi.StatusBusy)
		c.server.Counters.Stalled.Add(int64(len(stalled)))
		c.server.opt.Log.Warn("answered BUSY to commands that have waited too long",
			"initiator", c.info.Initiator, "target", c.info.Target, "commands", len(stalled))
	}
}
