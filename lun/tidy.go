package lun

import (
	"context"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
)

// tidier gives space back that the log's budget would let lie: after unmaps, in pauses, and in a full store.
// It only ever does what frees more than it writes.
type tidier struct {
	last     time.Time
	cost     time.Duration // of the last look at the index, which is kept a small part of the time
	unmapped int64         // what the last look left unmerged
	held     time.Time     // when, if it left some because the store was full
	relaxed  bool          // that look had time for small gains
}

func (t *tidier) isDue(l *LUN) (due bool) {
	_ = l.inspect(func() {
		c, since := &l.cleaner, time.Since(t.last)
		pressed := l.pool.space.full.Load() || c.usage.Index > c.limits.IndexCap(c.usage)
		due = pressed && since >= idleTime/4 || l.idle() && since >= 20*t.cost || since >= max(tidyEvery, 20*t.cost)
	})
	return due
}

func (t *tidier) tidy(l *LUN) error {
	defer func() { t.last = time.Now() }()
	if err := t.mergeUnmapped(l); err != nil {
		return err
	}
	return t.dropStaleLogs(l)
}

// mergeUnmapped rewrites the chunks that are largely unmapped.
func (t *tidier) mergeUnmapped(l *LUN) (err error) {
	var (
		unmapped            int64
		relaxed, indexBound bool
		full                = l.pool.space.full.Load()
	)
	err = l.inspect(func() {
		unmapped, relaxed = l.st.unmapped, l.idle() || full
		indexBound = l.cleaner.usage.Index > l.cleaner.limits.IndexCap(l.cleaner.usage)
	})
	again := indexBound || relaxed && !t.relaxed || !t.held.IsZero() && time.Since(t.held) >= max(idleTime, 20*t.cost)
	if err != nil || unmapped == 0 || unmapped == t.unmapped && !again {
		return err
	}
	share := int64(4)
	if relaxed {
		share = 16
	}
	began, r, held := time.Now(), round{proceed: context.Cause}, time.Time{}
	r.chunks, err = l.survey(nil, func(s surveyed) bool {
		if s.unmapped == 0 || !indexBound && s.unmapped*share < s.stored {
			return false
		}
		if full && (s.Merged > s.stored || l.files.isShared(format.Number(l.st.entry(s.Number).File))) {
			held = began
			return false
		}
		unmapped -= s.unmapped
		return true
	})
	if t.cost = time.Since(began); err != nil {
		return err
	}
	if err := l.run(l.ctx, &r); err != nil {
		return err
	}
	t.unmapped, t.relaxed, t.held = unmapped, relaxed, held
	return nil
}

// dropStaleLogs frees the logs that are mostly dead, by appending their live blocks again.
func (t *tidier) dropStaleLogs(l *LUN) (err error) {
	full := l.pool.space.full.Load()
	worthwhile := l.pool.tuning.logCharge
	stale := func(size, live int64) bool { return 2*live < size || full && 8*live < 7*size }
	var cut, quiet bool
	err = l.inspect(func() {
		quiet = l.idle() || full
		if n := len(l.st.root.Logs) - 1; n >= 0 && l.st.root.Logs[n].Open {
			log := l.st.logs[l.st.root.Logs[n].Slot]
			live := log.live * format.FrameSize
			cut = stale(log.Size, live) && log.Size-live >= worthwhile
		}
	})
	if err != nil || !quiet {
		return err
	}
	if cut {
		if err := l.cut(l.ctx, func() {}); err != nil {
			return err
		}
	}
	var logs []policy.Log
	var gain, live int64
	err = l.inspect(func() {
		logs = slices.DeleteFunc(l.finishedLogs(), func(log policy.Log) bool {
			costly := live > l.logSize() || 2*(live+log.Live) > l.pool.space.free.Load() ||
				l.files.isShared(l.st.logs[format.Slot(log.Slot)].File)
			if !stale(log.Size, log.Live) || log.Live > 0 && costly {
				return true
			}
			gain, live = gain+log.Size-log.Live, live+log.Live
			return false
		})
	})
	if err != nil || gain < worthwhile {
		return err
	}
	began, r := time.Now(), round{proceed: l.whileQuiet}
	if r.victims, _ = slotsOf(logs); live > 0 {
		r.chunks, err = l.survey(r.victims, func(s surveyed) bool { return s.InVictims > 0 })
	}
	if t.cost = time.Since(began); err != nil {
		return err
	}
	for i := range r.chunks {
		r.chunks[i].Reappend = true
	}
	return l.run(l.ctx, &r)
}

// whileQuiet lets a round go on until writers come back.
func (l *LUN) whileQuiet(context.Context) error {
	quiet := false
	if err := l.inspect(func() { quiet = l.idle() || l.pool.space.full.Load() }); err != nil || quiet {
		return err
	}
	return errInterrupted
}
