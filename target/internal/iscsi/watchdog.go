package iscsi

import (
	"slices"
	"time"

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
	conn   *conn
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

func (w *watchdog) start() {
	c := w.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	shortest := min(c.limits.Patience, c.server.opt.StallLimit)
	if c.limits.PingInterval > 0 {
		shortest = min(shortest, c.limits.PingInterval)
	}
	w.period = min(max(shortest/4, time.Millisecond), time.Second)
	w.timer = time.AfterFunc(w.period, w.tick)
}

func (w *watchdog) tick() {
	c := w.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return
	}
	if err := w.overdue(); err != nil {
		c.unlocked(func() { c.close(err) })
		return
	}
	w.timer.Reset(w.period)
	c.tasks.refuseStalled()
	if interval := c.limits.PingInterval; interval > 0 && w.silent >= interval && !w.pinged && c.nexus != nil {
		w.pinged = true
		h := wire.NewHeader(wire.NOPIn, wire.Final, wire.NoTag)
		h.Set(wire.TargetTransferTag, c.replies.newTransferTag())
		c.replies.send(&h, nil)
	}
	c.replies.flush()
}

// overdue counts one tick.
func (w *watchdog) overdue() error {
	c := w.conn
	limits := &c.limits
	w.silent, w.blocked, w.owed = w.silent+w.period, w.blocked+w.period, w.owed+w.period
	if !c.replies.writing {
		w.blocked = 0
	}
	if !slices.ContainsFunc(c.tasks.list, (*task).awaitsData) {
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
