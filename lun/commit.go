package lun

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
)

// maxSyncs is how many records may wait for the store's sync at once. Writes that come meanwhile share the next.
const maxSyncs = 2

// commits is the pipeline of records: writeRecords sends them, and applyRecords sees them through.
type commits struct {
	wake  bell
	syncs chan pendingSync

	// The LUN's lock guards these.
	marks     format.Marks // of the newest record, applied or not
	flying    []*batch     // the records that are not applied yet, oldest first
	sent      int          // how many of those the current log has taken
	syncing   int          // and how many of those are not known to be synced
	crowd     int          // how many writes were not in the store yet when the last sync ended
	failure   error        // the current log has failed; the flying records will go to a new one
	chores    []*chore
	cuts      []func() // to be called when no log is open
	didChores bool     // last time, so it is the writers' turn
	unvouched bool
	announced int // the last term of caching that a record has announced

	// These belong to writeRecords, and to whoever closes the LUN after it has returned.
	log     *openLog
	spare   chan *openLog // the next log, if it is being made
	trouble trouble
}

type pendingSync struct {
	log      *openLog
	readable func(context.Context) error // nil if that is known only once it is synced
	synced   func(context.Context) error
}

func (c *commits) abort() {
	if c.log != nil {
		c.log.abort()
	}
}

// writeRecords is the only writer of the log.
func (l *LUN) writeRecords() {
	c := &l.commits
	defer l.dropSpare()
	for l.ctx.Err() == nil {
		pause, err := l.writeNext()
		if err != nil {
			_ = l.link.backOff(l.ctx, &c.trouble, "writing the log", err) // it gives up only when the LUN stops
		} else if pause > 0 {
			c.wake.wait(l.ctx, pause)
		}
	}
}

// writeNext does one step of the log's work, or says how long there may be none.
func (l *LUN) writeNext() (pause time.Duration, err error) {
	const poll = 250 * time.Millisecond
	c, now := &l.commits, time.Now()

	l.mu.Lock()
	failure, settled := c.failure, c.sent == 0
	expired := c.log != nil && now.Sub(c.log.opened) > logTime
	cutting := len(c.cuts) > 0 || expired && len(c.flying) == 0 && !l.stage.wantCaching
	var b *batch
	switch {
	case failure != nil || l.Err() != nil:
	case c.sent < len(c.flying):
		b = c.flying[c.sent]
	case !cutting && l.maySync() && len(c.flying) < cap(c.syncs):
		if b = l.nextBatch(now); b != nil {
			c.flying = append(c.flying, b)
		}
	}
	l.mu.Unlock()

	switch {
	case failure != nil && settled:
		l.failLog()
		return 0, failure
	case b != nil:
		b.sort()
		if c.log.takes(b) && !expired {
			l.send(b)
			return 0, nil
		} else if settled {
			return 0, l.rollLog(b)
		}
	case cutting && settled:
		return 0, l.cutLog()
	}
	return poll, nil
}

// maySync reports whether a new record may be sent now. If not, the end of a sync will rouse the writer.
//
// A store syncs one record after another, each at much the same cost whatever its size. So a record queues behind
// another only once it has half of the crowd: writers who wait for their answers then share two syncs, not three.
func (l *LUN) maySync() bool {
	c, s := &l.commits, &l.stage
	return c.syncing == 0 || c.syncing < maxSyncs && len(s.ops)-s.cursor >= c.crowd/2
}

// send appends a record to the open log and starts its sync.
func (l *LUN) send(b *batch) {
	c := &l.commits
	l.mu.RLock()
	b.record.Synced = c.log.synced
	l.mu.RUnlock()
	pending := c.log.append(l.ctx, b)

	l.mu.Lock()
	c.sent++
	c.syncing++
	l.mu.Unlock()
	c.syncs <- pending
	l.makeSpare()
}

// applyRecords makes records take effect, in order, once they are durable.
func (l *LUN) applyRecords() {
	c := &l.commits
	for {
		var next pendingSync
		select {
		case next = <-c.syncs:
		case <-l.ctx.Done():
			return
		}
		// A replaced owner's log still takes data. Only a check after the record can be read says that the next owner
		// will read it. Where the store allows, that check runs while the disks sync.
		checked := next.readable != nil && next.readable(l.ctx) == nil && l.checkOwnership() == nil
		err := asWriteFailure(next.synced(l.ctx))
		l.mu.Lock()
		if c.syncing--; c.failure == nil {
			c.failure = err
		}
		c.crowd = len(l.stage.ops) - l.stage.committed
		b, failed := c.flying[0], c.failure != nil
		if failed {
			c.sent--
		} else {
			next.log.synced = b.record.Header().End()
		}
		l.rouseWriter()
		l.mu.Unlock()

		if !failed && (!checked && l.checkOwnership() != nil || l.applyBatch(next.log, b) != nil) {
			return
		}
	}
}

// rouseWriter wakes writeRecords if a record's progress may have let it go on. The caller holds the LUN's lock.
func (l *LUN) rouseWriter() {
	c, s := &l.commits, &l.stage
	if s.cursor < len(s.ops) || c.sent < len(c.flying) || len(c.chores)+len(c.cuts) > 0 || c.failure != nil ||
		s.closing || s.wantCaching != s.caching {
		c.wake.ring()
	}
}

// checkOwnership fails only when the LUN has stopped.
func (l *LUN) checkOwnership() error {
	for l.owner.check(l.ctx) != nil && sleep(l.ctx, maxPause) == nil {
		continue
	}
	return l.Err()
}

func (l *LUN) applyBatch(log *openLog, b *batch) error {
	c, s, h := &l.commits, &l.stage, b.record.Header()
	ops, at := b.record.Ops, h.FramesAt()
	var t trouble
	defer l.link.settle(&t)
	for {
		var err error
		stopped := l.update(func() {
			before := l.st.marks
			l.st.begin(log.slot, h)
			for ; len(ops) > 0; ops = ops[1:] {
				if at, err = l.st.apply(&ops[0], log.slot, at); err != nil {
					l.st.marks = before
					return
				}
				l.files.born(format.Number(ops[0].Entry.File))
			}
			log.summary = format.AppendSummary(log.summary, &b.record)
			s.commit(h.Complete)
			if !s.caching && h.Caching && b.term == s.cachingTerm && s.wantCaching {
				s.caching, s.lastUsed = true, time.Now()
			}
			c.flying, c.sent = slices.Delete(c.flying, 0, 1), c.sent-1
			l.stateChanged()
			l.rouseWriter()
		})
		if stopped != nil {
			return stopped
		} else if err == nil {
			break
		}
		// Not wrapped: a full state directory is no reason to spend the store's reserve.
		if err := l.link.backOff(l.ctx, &t, "growing the table in the state directory", errors.New(err.Error())); err != nil {
			return err
		}
	}
	for _, chore := range b.chores {
		close(chore.done)
	}
	l.link.settle(&c.trouble)
	return nil
}

// stateChanged tells the background what follows from a change of the state. The caller holds the LUN's lock.
func (l *LUN) stateChanged() {
	l.files.retire(l.st.dead)
	l.st.dead = l.st.dead[:0]
	if l.rebudget(); l.logUsed() > policy.Start(l.cleaner.budget) {
		l.cleaner.wake.ring()
	}
	if l.checkpointIsDue() {
		l.checkpointDue.ring()
	}
}

// perform has a chore done, and waits until its record is applied. It is done even if ctx ends first.
func (l *LUN) perform(ctx context.Context, prepare func(*batch)) error {
	job := &chore{prepare, make(chan struct{})}
	if err := l.update(func() { l.commits.chores = append(l.commits.chores, job) }); err != nil {
		return err
	}
	l.commits.wake.ring()
	select {
	case <-job.done:
		return nil
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

// cut ends the open log, and calls then under the LUN's lock before another is opened.
func (l *LUN) cut(ctx context.Context, then func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	wanted, done := true, false
	l.commits.cuts = append(l.commits.cuts, func() {
		if done = true; wanted {
			then()
		}
	})
	l.commits.wake.ring()
	err := l.await(ctx, func() bool { return done })
	wanted = false
	return err
}
