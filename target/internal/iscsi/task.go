package iscsi

import (
	"context"
	"errors"
	"math"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/target/internal/memory"
	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// maxImmediate bounds the tasks that stand outside the command window.
const maxImmediate = 8

// Task attributes (RFC 7143, 11.3.1). The two below these mean SIMPLE.
const (
	attributeOrdered     = 2
	attributeHeadOfQueue = 3
)

// task is a SCSI command with its state in the transport.
type task struct {
	scsi.Task
	conn      *conn
	tag       uint32
	lun       uint64
	attribute byte
	immediate bool
	reads     bool
	expected  int // Expected Data Transfer Length

	buffer  *memory.Buffer // of Space bytes
	burst   *memory.Buffer // unsolicited data that came before there was a buffer
	starved bool

	received      int
	filling       bool // the reader is in one of its data segments
	firstBurst    int  // the most that comes unasked
	unsolicited   bool // more of the first burst is to come
	solicited     int  // the end of what R2Ts have asked for
	outstanding   int  // R2Ts not yet answered in full
	sequenceStart int  // of the Data-Out that is arriving
	dataSN        uint32
	r2tSN         uint32
	transferTag   uint32

	previous, next *task   // in a run of sequential writes
	partners       []*task // flushed together with this one, which is the first of them

	waited time.Duration // since it came, or last got on
	busy   bool
	cancel context.CancelFunc // set while a worker runs it
}

func (t *task) isBarrier() bool {
	return t.attribute == attributeOrdered || t.attribute == attributeHeadOfQueue
}

func (c *conn) findTask(tag uint32) *task {
	for _, t := range c.tasks {
		if t.tag == tag {
			return t
		}
	}
	return nil
}

// command takes a SCSI Command PDU (RFC 7143, 11.3).
func (c *conn) command(h *wire.Header) error {
	if h.Immediate() && len(c.tasks)-c.queued >= maxImmediate {
		c.reject(h, rejectImmediate)
		return c.readData(nil)
	}
	if h.Tag() == wire.NoTag || c.findTask(h.Tag()) != nil {
		return violationf("task tag %#x is reserved or in use", h.Tag())
	}
	t := c.newTask(h)
	if err := c.expectFirstBurst(t, h); err != nil {
		return err
	}
	c.enlist(t)
	c.nexus.Prepare(&t.Task)
	switch {
	case t.Step == scsi.Done:
	case t.attribute > attributeHeadOfQueue:
		t.Fail(scsi.ErrInvalidMessage)
	case c.orphans >= c.limits.Window:
		t.Fail(scsi.StatusBusy)
	default:
		c.provide(t)
		c.follow(t)
	}
	return c.receive(t, h.DataLength(), !t.unsolicited)
}

func (c *conn) newTask(h *wire.Header) (t *task) {
	if n := len(c.spare); n > 0 {
		t, c.spare = c.spare[n-1], c.spare[:n-1]
	} else {
		t = new(task)
	}
	t.conn, t.tag, t.lun, t.immediate, t.attribute = c, h.Tag(), h.LUN(), h.Immediate(), h[1]&7
	t.CDB, t.Unit = [16]byte(h[32:]), scsi.UnitNumber(t.lun)
	t.expected = int(min(h.Get(wire.ExpectedLength), math.MaxInt32))
	if h.Has(wire.Write) {
		t.Offered = t.expected
	} else {
		t.reads = h.Has(wire.Read)
	}
	return t
}

func (c *conn) enlist(t *task) {
	c.tasks = append(c.tasks, t)
	if !t.immediate {
		c.queued++
	}
	if t.isBarrier() {
		c.barriers++
	}
	c.info.Commands++
	c.server.Counters.Commands.Add(1)
}

// delist takes t out of the window and out of the way of other tasks.
func (c *conn) delist(t *task) {
	i := slices.Index(c.tasks, t)
	c.tasks = slices.Delete(c.tasks, i, i+1)
	if !t.immediate {
		c.queued--
	}
	if t.isBarrier() {
		c.barriers--
	}
	if t.starved {
		c.starved = slices.DeleteFunc(c.starved, func(o *task) bool { return o == t })
	}
	c.unchain(t)
	if c.draining {
		c.changed.Broadcast()
	}
}

// complete answers a task that is done and no longer busy.
func (c *conn) complete(t *task) {
	if t.Cause != nil {
		c.reportFailure(t)
	}
	if t.Moved {
		// The initiator resends what was not answered, to whoever has the disk now.
		cause := t.Cause
		c.abortWhere(anyTask, silently)
		c.unlocked(func() { c.close(cause) })
		return
	}
	othersWait := c.barriers > 0 || t.next != nil
	c.delist(t)
	if t.Status == scsi.StatusGood && t.Takes > 0 {
		c.info.BytesWritten += int64(t.Takes)
	}
	c.respond(t)
	c.free(t)
	if othersWait {
		c.startWaiting()
	}
}

func (c *conn) reportFailure(t *task) {
	c.server.Counters.DiskErrors.Add(1)
	message := "a SCSI command failed"
	if errors.Is(t.Cause, scsi.ErrResumed) {
		message = "refused a write of a resumed iSCSI session"
	}
	c.server.opt.Log.Warn(message, "initiator", c.info.Initiator, "target", c.info.Target, "lun", t.Unit, "error", t.Cause)
}

// reclaim takes t back from the reader or a worker. If it was aborted
// meanwhile, it is freed, and reclaim returns false.
func (c *conn) reclaim(t *task) bool {
	t.busy, t.cancel = false, nil
	if t.Aborted() {
		c.orphans--
		c.free(t)
		return false
	}
	return true
}

func (c *conn) free(t *task) {
	t.Abandon()
	t.buffer.Release()
	t.burst.Release()
	clear(t.partners)
	*t = task{partners: t.partners[:0]}
	c.spare = append(c.spare, t)
}
