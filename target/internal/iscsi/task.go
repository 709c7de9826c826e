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

// taskSet is the tasks of a session, from their arrival to their answer.
type taskSet struct {
	conn            *conn
	buffers, bursts *memory.Account // see buffers.go

	list      []*task // in order of arrival
	spare     []*task
	queued    int     // tasks that take up room in the window
	barriers  int     // tasks that are ORDERED or HEAD OF QUEUE
	lastWrite *task   // the latest WRITE, until the disk has it
	starved   []*task // wait for a buffer, in order
	feeding   bool    // a goroutine serves starved
	flushes   []*task // the reader's, which wait for its input to run dry
	working   int     // jobs given to workers
	orphans   int     // tasks that are aborted but still busy
}

func (t *task) isBarrier() bool {
	return t.attribute == attributeOrdered || t.attribute == attributeHeadOfQueue
}

func (s *taskSet) find(tag uint32) *task {
	for _, t := range s.list {
		if t.tag == tag {
			return t
		}
	}
	return nil
}

// command takes a SCSI Command PDU (RFC 7143, 11.3).
func (c *conn) command(h *wire.Header) error {
	if h.Immediate() && len(c.tasks.list)-c.tasks.queued >= maxImmediate {
		c.replies.reject(h, rejectImmediate)
		return c.readData(nil)
	}
	if h.Tag() == wire.NoTag || c.tasks.find(h.Tag()) != nil {
		return violationf("task tag %#x is reserved or in use", h.Tag())
	}
	t := c.tasks.newTask(h)
	if err := c.expectFirstBurst(t, h); err != nil {
		return err
	}
	c.tasks.enlist(t)
	c.nexus.Prepare(&t.Task)
	switch {
	case t.Step == scsi.Done:
	case t.attribute > attributeHeadOfQueue:
		t.Fail(scsi.ErrInvalidMessage)
	case c.tasks.orphans >= c.limits.Window:
		t.Fail(scsi.StatusBusy)
	default:
		c.tasks.provide(t)
		c.tasks.follow(t)
	}
	return c.receive(t, h.DataLength(), !t.unsolicited)
}

func (s *taskSet) newTask(h *wire.Header) (t *task) {
	if n := len(s.spare); n > 0 {
		t, s.spare = s.spare[n-1], s.spare[:n-1]
	} else {
		t = new(task)
	}
	t.conn, t.tag, t.lun, t.immediate, t.attribute = s.conn, h.Tag(), h.LUN(), h.Immediate(), h[1]&7
	t.CDB, t.Unit = [16]byte(h[32:]), scsi.UnitNumber(t.lun)
	t.expected = int(min(h.Get(wire.ExpectedLength), math.MaxInt32))
	if h.Has(wire.Write) {
		t.Offered = t.expected
	} else {
		t.reads = h.Has(wire.Read)
	}
	return t
}

func (s *taskSet) enlist(t *task) {
	s.list = append(s.list, t)
	if !t.immediate {
		s.queued++
	}
	if t.isBarrier() {
		s.barriers++
	}
	s.conn.info.Commands++
	s.conn.server.Counters.Commands.Add(1)
}

// delist takes t out of the window and out of the way of other tasks.
func (s *taskSet) delist(t *task) {
	i := slices.Index(s.list, t)
	s.list = slices.Delete(s.list, i, i+1)
	if !t.immediate {
		s.queued--
	}
	if t.isBarrier() {
		s.barriers--
	}
	if t.starved {
		s.starved = slices.DeleteFunc(s.starved, func(o *task) bool { return o == t })
	}
	s.unchain(t)
	if s.conn.draining {
		s.conn.changed.Broadcast()
	}
}

// complete answers a task that is done and no longer busy.
func (s *taskSet) complete(t *task) {
	c := s.conn
	if t.Cause != nil {
		s.reportFailure(t)
	}
	if t.Moved {
		// The initiator resends what was not answered, to whoever has the disk now.
		cause := t.Cause
		s.abortWhere(anyTask, silently)
		c.unlocked(func() { c.close(cause) })
		return
	}
	othersWait := s.barriers > 0 || t.next != nil
	s.delist(t)
	if t.Status == scsi.StatusGood && t.Takes > 0 {
		c.info.BytesWritten += int64(t.Takes)
	}
	c.replies.respond(t)
	s.free(t)
	if othersWait {
		s.startWaiting()
	}
}

func (s *taskSet) reportFailure(t *task) {
	c := s.conn
	c.server.Counters.DiskErrors.Add(1)
	message := "a SCSI command failed"
	if errors.Is(t.Cause, scsi.ErrResumed) {
		message = "refused a write of a resumed iSCSI session"
	}
	c.server.opt.Log.Warn(message, "initiator", c.info.Initiator, "target", c.info.Target, "lun", t.Unit, "error", t.Cause)
}

// reclaim takes t back from the reader or a worker. If it was aborted
// meanwhile, it is freed, and reclaim returns false.
func (s *taskSet) reclaim(t *task) bool {
	t.busy, t.cancel = false, nil
	if t.Aborted() {
		s.orphans--
		s.free(t)
		return false
	}
	return true
}

func (s *taskSet) free(t *task) {
	t.Abandon()
	t.buffer.Release()
	t.burst.Release()
	clear(t.partners)
	*t = task{partners: t.partners[:0]}
	s.spare = append(s.spare, t)
}
