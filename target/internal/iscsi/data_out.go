package iscsi

import (
	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// expectFirstBurst works out how much data comes without being asked for
// (RFC 7143, 4.2.5.2).
func (c *conn) expectFirstBurst(t *task, h *wire.Header) error {
	immediate, limit := h.DataLength(), min(c.transfer.FirstBurst, t.Offered)
	if immediate > limit || immediate > 0 && !c.transfer.ImmediateData {
		return violationf("%d bytes of immediate data are more than was agreed", immediate)
	}
	t.firstBurst = immediate
	if t.unsolicited = !h.Has(wire.Final) && immediate < limit; t.unsolicited {
		if c.transfer.InitialR2T {
			return violationf("unsolicited data in spite of InitialR2T")
		}
		t.firstBurst = limit
	}
	return nil
}

// dataOut takes a SCSI Data-Out PDU (RFC 7143, 11.7).
func (c *conn) dataOut(h *wire.Header) error {
	t, tag := c.tasks.find(h.Tag()), h.Get(wire.TargetTransferTag)
	if t == nil || tag != wire.NoTag && (tag != t.transferTag || t.r2tSN == 0) {
		return c.readData(nil) // for a task that was aborted
	}
	end, limit, final := t.received+h.DataLength(), t.firstBurst, h.Has(wire.Final)
	if !t.unsolicited {
		limit = min(t.sequenceStart+c.transfer.MaxBurst, t.solicited)
	}
	switch {
	case t.unsolicited != (tag == wire.NoTag) || !t.unsolicited && t.outstanding == 0:
		return violationf("Data-Out that was not asked for")
	case h.Get(wire.BufferOffset) != uint32(t.received):
		return violationf("Data-Out out of order")
	case end > limit || final && !t.unsolicited && end < limit:
		return violationf("a burst of Data-Out has the wrong length")
	case h.Get(wire.DataSN) != t.dataSN && t.Step != scsi.Done:
		t.Fail(scsi.ErrProtocolCRC) // answered once the data asked for has come (RFC 7143, 7.9)
	}
	t.dataSN++
	return c.receive(t, h.DataLength(), final || end == limit)
}

// receive reads n bytes for t straight into its buffer, and takes t as far as it
// can go. last says that they end a sequence.
func (c *conn) receive(t *task, n int, last bool) error {
	if n > 0 {
		t.busy, t.filling = true, true
		err := c.readData(t.place(n))
		t.filling = false
		if !c.tasks.reclaim(t) {
			return err
		}
		if err != nil {
			// No worker may start a task whose data is cut short or damaged.
			c.tasks.abortWhere(func(o *task) bool { return o == t }, silently)
			return err
		}
		t.received += n
	}
	if last {
		c.endSequence(t)
	}
	if c.tasks.advance(t) {
		c.tasks.attempt(t)
	}
	return nil
}

func (c *conn) endSequence(t *task) {
	if t.outstanding > 0 {
		t.outstanding--
	} else {
		t.unsolicited, t.solicited = false, t.received
	}
	t.dataSN, t.sequenceStart = 0, t.received
	if t.received > 0 {
		c.watch.gotData()
	}
}

// solicit asks for the rest of the data (RFC 7143, 11.8). Sequences come in
// order, so one tag serves all the R2Ts of a task.
func (s *taskSet) solicit(t *task) {
	c := s.conn
	for t.solicited < t.Takes && t.outstanding < c.transfer.MaxR2T {
		if t.r2tSN == 0 {
			t.transferTag = c.replies.newTransferTag()
		}
		n := min(c.transfer.MaxBurst, t.Takes-t.solicited)
		h := wire.NewHeader(wire.R2T, wire.Final, t.tag)
		h.SetLUN(t.lun)
		h.Set(wire.TargetTransferTag, t.transferTag)
		h.Set(wire.R2TSN, t.r2tSN)
		h.Set(wire.BufferOffset, uint32(t.solicited))
		h.Set(wire.DesiredLength, uint32(n))
		c.replies.send(&h, nil)
		t.r2tSN++
		t.outstanding++
		t.solicited += n
	}
}

func (t *task) awaitsData() bool { return t.filling || t.unsolicited || t.outstanding > 0 }
