package iscsi

import (
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// haste takes the place of a longer Patience with a peer that sits on memory
// for which others wait.
const haste = 5 * time.Second

// timeout is the reason for dropping a peer that is too slow.
type timeout string

func (t timeout) Error() string { return string(t) }

// watchdog measures how long a peer has kept the target waiting. It counts
// ticks, so the hot path reads no clock, and a pause of this process is not held
// against the peer.
type watchdog struct {
	timer  *time.Timer
	period time.Duration
	pinged bool
	// The time without a PDU, in one write, and without a whole burst that is owed.
	silent, blocked, owed time.Duration
}

func (w *watchdog) heard()   { w.silent, w.pinged = 0, false }
func (w *watchdog) wrote()   { w.blocked = 0 }
func (w *watchdog) gotData() { w.owed = 0 }

func (w *watchdog) stop() {
	if w.timer != nil {
		w.timer.Stop()
	}
}

func (c *conn) startWatchdog() {
	c.mu.Lock()
	defer c.mu.Unlock()
	shortest := min(c.limits.Patience, c.server.opt.StallLimit)
	if c.limits.PingInterval > 0 {
		shortest = min(shortest, c.limits.PingInterval)
	}
	c.watch.period = min(max(shortest/4, time.Millisecond), time.Second)
	c.watch.timer = time.AfterFunc(c.watch.period, c.tick)
}

func (c *conn) tick() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return
	}
	if err := c.overdue(); err != nil {
		c.unlocked(func() { c.close(err) })
		return
	}
	w := &c.watch
	w.timer.Reset(w.period)
	c.refuseStalled()
	if interval := c.limits.PingInterval; interval > 0 && w.silent >= interval && !w.pinged && c.nexus != nil {
		w.pinged = true
		h := wire.NewHeader(wire.NOPIn, wire.Final, wire.NoTag)
		h.Set(wire.TargetTransferTag, c.newTransferTag())
		c.send(&h, nil)
	}
	c.flush()
}

// refuseStalled counts one tick for each task, and answers BUSY to those that
// have waited too long. Linux retries that for free, whereas it takes a disk
// offline for good after a few commands that had no answer.
func (c *conn) refuseStalled() {
	var stalled []*task
	for _, t := range c.tasks {
		if t.GotOn() {
			t.waited = 0
		}
		// No status may overtake the data that is on its way (RFC 7143, 11.4).
		if t.waited += c.watch.period; t.waited > c.server.opt.StallLimit && !t.awaitsData() && t.Recall() {
			stalled = append(stalled, t)
		}
	}
	if len(stalled) > 0 {
		c.abortWhere(func(t *task) bool { return slices.Contains(stalled, t) }, scsi.StatusBusy)
		c.server.Counters.Stalled.Add(int64(len(stalled)))
		c.server.opt.Log.Warn("answered BUSY to commands that have waited too long",
			"initiator", c.info.Initiator, "target", c.info.Target, "commands", len(stalled))
	}
}

// overdue counts one tick.
func (c *conn) overdue() error {
	w, limits := &c.watch, &c.limits
	w.silent, w.blocked, w.owed = w.silent+w.period, w.blocked+w.period, w.owed+w.period
	if !c.writing {
		w.blocked = 0
	}
	if !slices.ContainsFunc(c.tasks, (*task).awaitsData) {
		w.owed = 0
	}
	switch {
	case w.blocked > limits.Patience:
		return timeout("the initiator does not read its replies")
	case w.owed > limits.Patience:
		return timeout("the initiator does not send the data of its writes")
	case limits.PingInterval > 0 && w.silent > limits.PingInterval+limits.Patience:
		return timeout("the initiator does not answer pings")
	case max(w.blocked, min(w.owed, w.silent)) > haste && c.server.buffers.Contended():
		return timeout("the initiator has fallen silent, and holds memory that others wait for")
	}
	return nil
}
