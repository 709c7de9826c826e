package lun

import (
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/policy"
)

// paceTime is the time in which small writes may use up the room that is left. Near the limit they slow down
// smoothly, instead of running into it and waiting for a whole merge.
const paceTime = 100 * time.Millisecond

// cleaner is the state of the log's cleaning. The LUN's lock guards it.
type cleaner struct {
	wake     bell
	cleaning turn

	limits     policy.Limits
	usage      policy.Usage // as of the last change of the state
	budget     int64
	indexBound bool

	pace      *policy.Pace // of the round under way
	remaining int64        // its work
	afterLast int64        // the log's size when the last round ended
	room      int64        // below the limit, when a writer last looked
	nextWrite time.Time
	lastHeld  time.Time // when a writer last found too little room
}

// rebudget takes stock of the log.
func (l *LUN) rebudget() {
	c, st := &l.cleaner, l.st
	c.usage = policy.Usage{
		Stored: st.storedBytes, Live: st.liveBlocks * BlockSize, Regions: int64(st.index.Regions()),
		Index: st.index.Bytes(), Free: l.pool.space.free.Load(),
	}
	for _, log := range st.logs {
		c.usage.Log += l.charge(log)
	}
	c.budget, c.indexBound = c.limits.Budget(c.usage)
}

func (l *LUN) charge(log *logFile) int64 {
	return max(log.Size+log.Summary, min(l.pool.tuning.logCharge, l.pool.tuning.leastBudget/32))
}

// logUsed returns the size of the log with what is staged for it, not counting a chunk that may yet fill.
func (l *LUN) logUsed() int64 {
	staged := l.stage.forLog
	if g := l.stage.stream; g != nil && g.phase == filling && g.streaming {
		staged -= g.bytes
	}
	return l.cleaner.usage.Log + staged
}

// limit returns how large writers may make the log now.
func (c *cleaner) limit() int64 {
	if c.pace != nil {
		return c.pace.Limit(max(c.remaining, 0))
	}
	margin := policy.Margin(c.budget)
	return max(policy.Start(c.budget)+margin, min(c.afterLast+margin, c.budget))
}

// logAdmits reports whether the log has room for a write. In a full store only unmaps come, and nothing holds them.
func (l *LUN) logAdmits(w *write) bool {
	c := &l.cleaner
	c.room = c.limit() - l.logUsed()
	if c.room < policy.Margin(c.budget) {
		c.wake.ring()
	}
	if l.pool.space.full.Load() || c.room >= 0 && (!w.Zero || c.usage.Index <= c.limits.IndexCap(c.usage)) {
		return true
	}
	c.lastHeld = time.Now()
	c.wake.ring()
	return false
}

// paced returns how long a write should wait for its turn. Unless it is willing to, it takes a turn only if that is now.
func (l *LUN) paced(w *write, now time.Time, willing bool) time.Duration {
	const burst = 2 * time.Millisecond
	c := &l.cleaner
	margin := policy.Margin(c.budget)
	if c.pace == nil || c.room >= margin || l.isLarge(w.Entry) || w.Zero {
		return 0
	}
	if c.nextWrite.Before(now) {
		c.nextWrite = now
	}
	delay := c.nextWrite.Sub(now) - burst
	if delay <= 0 || willing {
		c.nextWrite = c.nextWrite.Add(paceTime * time.Duration(len(w.data)) / time.Duration(max(c.room, 256<<10)))
	}
	return delay
}
