package lun

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
)

const (
	maxRoundChunks = 1 << 20
	tidyEvery      = 30 * time.Second // even if the LUN is never idle
)

// round is a set of chunks to merge or to append again, which leaves some logs dead.
type round struct {
	victims map[format.Slot]bool
	chunks  []policy.Chunk
	// proceed is asked before each chunk. It may wait, and it ends the round with errInterrupted.
	proceed func(context.Context) error
}

var errInterrupted = errors.New("the round was interrupted")

// keepClean holds the log inside its budget, and gives space back when there is time or need.
func (l *LUN) keepClean() {
	c := &l.cleaner
	var t tidier
	for {
		worked := false
		err := c.cleaning.with(l.ctx, func() (err error) {
			if worked, err = l.cleanForBudget(); (err == nil || errors.Is(err, errInterrupted)) && t.isDue(l) {
				err = t.tidy(l)
			}
			return err
		})
		if err != nil && !errors.Is(err, errInterrupted) && sleep(l.ctx, maxPause) == nil {
			l.log.Warn("cannot clean the log", "error", err)
		}
		if (!worked || err != nil) && !c.wake.wait(l.ctx, idleTime/2) {
			return
		}
	}
}

// idle reports whether writers have paused. The caller holds the LUN's lock.
func (l *LUN) idle() bool {
	now := time.Now()
	return now.Sub(l.stage.lastUsed) >= idleTime && now.Sub(l.cleaner.lastHeld) >= 2*idleTime
}

// cleanForBudget runs one paced round, if the log has grown enough to need it.
func (l *LUN) cleanForBudget() (worked bool, err error) {
	c := &l.cleaner
	var (
		began      = time.Now()
		r          = round{proceed: func(ctx context.Context) error { return l.awaitNeed(ctx, began) }}
		needed     bool
		size       int64
		indexBound bool
	)
	l.refreshBudget()
	err = l.inspect(func() {
		used := l.logUsed()
		if needed = !l.pool.space.full.Load() && (used > c.budget || used > policy.Start(c.budget) && !l.idle()); needed {
			r.victims, size = slotsOf(policy.Victims(l.finishedLogs(), c.budget))
			indexBound = c.indexBound
		}
	})
	if err != nil || !needed {
		return false, err
	}
	if len(r.victims) == 0 { // it is all in the open log, or still staged
		if err := l.flush(l.ctx); err != nil {
			return false, err
		}
		return true, l.cut(l.ctx, func() {})
	}
	if r.chunks, err = l.survey(r.victims, func(s surveyed) bool { return s.InVictims > 0 }); err != nil {
		return false, err
	}
	work := policy.Plan(r.chunks, policy.Allowance(size, indexBound))
	_ = l.update(func() {
		usage := c.usage
		usage.Log = l.logUsed()
		pace := policy.NewPace(usage, c.budget, work)
		c.pace, c.remaining = &pace, work
	})
	err = l.run(l.ctx, &r)
	_ = l.update(func() { c.pace, c.remaining, c.afterLast = nil, 0, l.logUsed() })
	return true, err
}

// refreshBudget follows the store's free space. It wakes writers only for more room, since a held one rings back.
func (l *LUN) refreshBudget() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if before := l.cleaner.budget; l.Err() == nil {
		if l.rebudget(); l.cleaner.budget > before {
			l.changed.broadcast()
		}
	}
}

// awaitNeed holds a round back until writers come near its limit: the later a merge, the more it absorbs. Under a
// trickle of writes it ends the round after a while, so that tidying gets its turn.
func (l *LUN) awaitNeed(ctx context.Context, began time.Time) error {
	c := &l.cleaner
	for {
		var needed, pointless bool
		err := l.inspect(func() {
			used := l.logUsed()
			needed = used > min(c.limit()-policy.Margin(c.budget), c.budget) || c.remaining <= 0 ||
				c.usage.Index > c.limits.IndexCap(c.usage) // unmaps wait for the tidying that follows the round
			pointless = l.pool.space.full.Load() || !needed && (l.idle() || used < policy.Start(c.budget)/2 || time.Since(began) > tidyEvery)
		})
		switch {
		case err != nil:
			return err
		case pointless:
			return errInterrupted
		case needed:
			return nil
		case !c.wake.wait(ctx, idleTime/2):
			return context.Cause(ctx)
		}
	}
}

// finishedLogs lists the logs that can be victims, oldest first. The caller holds the LUN's lock.
func (l *LUN) finishedLogs() (logs []policy.Log) {
	for _, log := range l.st.logsByAge() {
		if !log.Open {
			logs = append(logs, policy.Log{Slot: uint32(log.Slot), Size: l.charge(log), Live: log.live * format.FrameSize})
		}
	}
	return logs
}

func slotsOf(logs []policy.Log) (slots map[format.Slot]bool, size int64) {
	slots = map[format.Slot]bool{}
	for _, log := range logs {
		slots[format.Slot(log.Slot)] = true
		size += log.Size
	}
	return slots, size
}

// survey lists the wanted chunks, up to as many as one round takes.
func (l *LUN) survey(victims map[format.Slot]bool, want func(surveyed) bool) (chunks []policy.Chunk, err error) {
	err = l.walkIndex(victims, func(s surveyed) bool {
		if want(s) {
			chunks = append(chunks, s.Chunk)
		}
		return len(chunks) < maxRoundChunks
	})
	return chunks, err
}

// run carries a round out, and sees to it that its victims can go.
func (l *LUN) run(ctx context.Context, r *round) error {
	g, workCtx := errgroup.WithContext(ctx)
	g.SetLimit(l.mergers())
	var err error
	for rest := r.chunks; len(rest) > 0 && err == nil; {
		if err = r.proceed(workCtx); err != nil {
			break
		}
		some := rest[:1]
		if rest[0].Reappend {
			blocks := rest[0].InVictims
			for len(some) < len(rest) && rest[len(some)].Reappend && blocks < l.reappendBlocks() {
				blocks, some = blocks+rest[len(some)].InVictims, rest[:len(some)+1]
			}
			g.Go(func() error { return l.reappend(workCtx, some, r.victims) })
		} else {
			g.Go(func() error { return l.merge(workCtx, some[0]) })
		}
		rest = rest[len(some):]
	}
	if failed := g.Wait(); failed != nil || err != nil {
		return errors.Join(failed, err)
	}
	inRoot := false
	err = l.inspect(func() {
		inRoot = slices.ContainsFunc(l.st.root.Logs, func(log format.Log) bool { return r.victims[log.Slot] })
	})
	if err != nil || !inRoot {
		return err
	}
	return l.checkpoint(ctx)
}

// mergers returns how many chunks are merged at once. Small ones wait for the store more than they use it.
func (l *LUN) mergers() int {
	switch {
	case l.pool.space.full.Load():
		return 1
	case l.st.ChunkSize <= 1<<20:
		return 8
	}
	return 2
}

// progress gives writers the room that some of a round's work has earned.
func (l *LUN) progress(work int64) { _ = l.update(func() { l.cleaner.remaining -= work }) }

// Compact merges all logged blocks into chunk files now, which makes reading fast and the log small.
func (l *LUN) Compact(ctx context.Context) error {
	if l.ReadOnly() {
		return ErrReadOnly
	}
	ctx, done := l.tied(ctx)
	defer done()
	if err := l.flush(ctx); err != nil {
		return err
	}
	return l.cleaner.cleaning.with(ctx, func() (err error) {
		r := round{proceed: context.Cause}
		for more := true; more; more = len(r.chunks) == maxRoundChunks {
			if r.chunks, err = l.survey(nil, func(surveyed) bool { return true }); err != nil {
				return err
			}
			if err := l.run(ctx, &r); err != nil {
				return err
			}
		}
		if err := l.cut(ctx, func() {}); err != nil {
			return err
		}
		if err := l.checkpoint(ctx); err != nil {
			return err
		}
		return l.collect(ctx)
	})
}
