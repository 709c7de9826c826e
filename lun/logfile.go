package lun

import (
	"context"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// openLog is the log file that is being written.
type openLog struct {
	*outFile
	slot   format.Slot
	limit  int64 // of its records
	opened time.Time
	broken bool // a write or a sync failed

	// The LUN's lock guards these.
	synced  int64
	summary []byte // of the applied records
}

// logSize is the size for new log files. The budget must hold several, and a full store has little room.
func (l *LUN) logSize() int64 {
	size := min(l.pool.tuning.logSize, l.cleaner.budget/8)
	if l.pool.space.full.Load() {
		size = min(size, l.pool.space.reserveSize()/16)
	}
	return size
}

// newLog makes a log file with room for at least need bytes of records.
func (l *LUN) newLog(ctx context.Context, need int64) (*openLog, error) {
	l.mu.RLock()
	limit := max(l.logSize(), need)
	l.mu.RUnlock()
	log := &openLog{outFile: l.newFile(format.KindLog, limit+summaryRoom(limit)), limit: limit}
	if err := log.create(ctx); err != nil {
		log.abandonUnlessClosed()
		return nil, err
	}
	return log, nil
}

// summaryRoom fits the summary of a log of single blocks. A log of smaller records may go without.
func summaryRoom(limit int64) int64 { return limit/32 + BlockSize }

func (log *openLog) takes(b *batch) bool {
	if log == nil || log.broken {
		return false
	}
	b.record.Offset = log.size
	return b.record.Header().End() <= log.limit
}

// append writes a record and starts its sync. An error is left for the sync to report, in its turn.
func (log *openLog) append(ctx context.Context, b *batch) pendingSync {
	b.record.Offset = log.size
	h, seal := b.record.Header(), log.Seal()
	buf := getBuffer(int(min(h.End()-h.Offset, maxSpan+format.FrameSize)))
	defer buf.put()

	var err error
	p, data := seal.AppendRecord(buf.p[:0], &b.record), b.data
	for _, op := range b.record.Ops {
		for i := uint64(0); op.Kind == format.OpData && i < op.Count && err == nil; i++ {
			if p, data = seal.AppendFrame(p, op.First+i, data[0]), data[1:]; len(p) >= maxSpan {
				p, err = p[:0], log.w.Write(ctx, p)
			}
		}
	}
	if p = format.AppendPadding(p, h); err == nil && len(p) > 0 {
		err = log.w.Write(ctx, p)
	}
	if log.size = h.End(); err != nil {
		log.broken = true
		return pendingSync{log: log, synced: func(context.Context) error { return err }}
	}
	return pendingSync{log: log, readable: log.w.Publish(ctx), synced: log.w.Sync(ctx)}
}

// makeSpare starts to make the next log once this one is half full.
func (l *LUN) makeSpare() {
	c := &l.commits
	if c.spare != nil || c.log.size < c.log.limit/2 || l.pool.space.free.Load() < 8*c.log.limit {
		return
	}
	spare := make(chan *openLog, 1)
	c.spare = spare
	l.workers.Go(func() {
		log, _ := l.newLog(l.ctx, 0) // if it fails, the log is made when it is needed
		spare <- log
	})
}

func (l *LUN) takeSpare() (log *openLog) {
	if c := &l.commits; c.spare != nil {
		log, c.spare = <-c.spare, nil
	}
	return log
}

func (l *LUN) dropSpare() {
	if log := l.takeSpare(); log != nil {
		log.abandonUnlessClosed()
	}
}

// failLog gives up on the open log. Its unapplied records will be written again, to one on servers that are well.
func (l *LUN) failLog() {
	l.commits.log.broken = true
	l.commits.log.abort()
	l.dropSpare()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.commits.failure = nil
}

// rollLog replaces the open log, if any, by one that takes b. No record is on its way.
func (l *LUN) rollLog(b *batch) (err error) {
	b.record.Offset = 0
	need := b.record.Header().End()
	next := l.takeSpare()
	if next != nil && next.limit < need {
		next.abandonUnlessClosed()
		next = nil
	}
	if next == nil {
		if next, err = l.newLog(l.ctx, need); err != nil {
			if l.commits.log != nil && l.pool.space.full.Load() { // an open file may be charged for more than it holds
				_ = l.switchLog(nil)
			}
			return err
		}
	}
	return l.switchLog(next)
}

// cutLog ends the open log, if any, and opens no other. No record is on its way.
func (l *LUN) cutLog() error {
	l.dropSpare()
	if l.commits.log != nil {
		if err := l.switchLog(nil); err != nil {
			return err
		}
	}
	l.link.settle(&l.commits.trouble)
	return l.update(func() {
		for _, then := range l.commits.cuts {
			then()
		}
		l.commits.cuts, l.commits.unvouched = nil, false
	})
}

// switchLog has the head state the open log's length and name the next, which only then may take records.
func (l *LUN) switchLog(next *openLog) error {
	c := &l.commits
	old := c.log
	err := l.changeRoot(l.ctx, func(h *format.Head) {
		if l.endLog(h, old); next != nil {
			l.nameLog(h, next)
		}
	})
	if err != nil {
		if old != nil { // the head may yet end it here
			old.broken = true
		}
		if next != nil { // the head may yet name it, so it is left for the next owner's sweep to judge
			next.abort()
		}
		return err
	}
	if c.log = next; next != nil {
		next.opened = time.Now()
		l.files.born(next.Number)
	}
	if old != nil {
		l.workers.Go(func() { l.finishLog(l.ctx, old) })
	}
	return nil
}

// changeRoot changes the head, and then the state to match.
func (l *LUN) changeRoot(ctx context.Context, edit func(*format.Head)) error {
	if err := l.owner.change(ctx, edit); err != nil {
		return err
	}
	return l.update(func() {
		l.st.setRoot(l.owner.head().Root)
		l.stateChanged()
	})
}

// endLog states the length of the head's open log: as much as was applied.
func (l *LUN) endLog(h *format.Head, log *openLog) {
	n := len(h.Root.Logs) - 1
	if n < 0 || !h.Root.Logs[n].Open {
		return
	}
	l.mu.RLock()
	defer l.mu.RUnlock()
	last := &h.Root.Logs[n]
	last.Open, last.Size = false, 0
	if known := l.st.logs[last.Slot]; known != nil {
		last.Size = known.Size
	}
	if log != nil && log.Number == last.File && log.hasSummary(last.Size) {
		last.Summary = int64(format.TwinSize(len(log.summary)))
	}
}

// hasSummary reports whether a summary can follow the applied records, which end at size.
func (log *openLog) hasSummary(size int64) bool {
	return !log.broken && size == log.size && size > 0 && size+int64(format.TwinSize(len(log.summary))) <= log.maxSize
}

// nameLog adds an open log to the head, in the first free slot after the last log's.
func (l *LUN) nameLog(h *format.Head, log *openLog) {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if chain := slices.Concat(h.Recent, h.Root.Logs); len(chain) > 0 {
		log.slot = chain[len(chain)-1].Slot
	} else if logs := l.st.logsByAge(); len(logs) > 0 {
		log.slot = logs[len(logs)-1].Slot
	}
	for {
		if log.slot = log.slot%format.MaxSlot + 1; l.st.logs[log.slot] == nil {
			break
		}
	}
	h.Root.Logs = append(h.Root.Logs, format.Log{File: log.Number, Slot: log.slot, Open: true})
}

// finishLog appends the summary to a log that the head has ended, and closes it. Readers can do without either.
func (l *LUN) finishLog(ctx context.Context, log *openLog) {
	if log == nil {
		return
	}
	if log.hasSummary(log.synced) {
		_ = log.write(ctx, log.Seal().AppendTwins(nil, log.summary, log.size)) // a failure fails the close too
	}
	if log.broken || log.close(ctx) != nil {
		log.abort()
		l.releaseLog(ctx, log.File)
	}
}

// releaseLog asks the store to close a log whose writer is gone, so that it gets all its replicas.
func (l *LUN) releaseLog(ctx context.Context, f format.File) {
	_ = l.link.retry(ctx, "closing "+f.Name(), func() error { return l.link.Release(ctx, f.Name()) }) // it may be deleted by now
}
