package iscsi

import (
	"encoding/binary"

	"github.com/hdfslun/hdfslun/target/internal/memory"
	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// batchSize is how much the reader queues before it writes, and how much may
// be queued outside the memory budget before it stops reading.
const batchSize = 256 << 10

// outbox is queued PDUs, with the buffers that they point into.
type outbox struct {
	wire.Batch
	loans []*memory.Buffer
}

// replies is the sending side of a connection, with the sequence numbers that it tells the initiator.
type replies struct {
	conn             *conn
	statSN, expCmdSN uint32
	lastTransferTag  uint32
	out, sending     outbox
	writing          bool
}

// stamp fills in the sequence numbers that every reply carries.
func (r *replies) stamp(h *wire.Header) {
	h.Set(wire.StatSN, r.statSN)
	h.Set(wire.ExpCmdSN, r.expCmdSN)
	h.Set(wire.MaxCmdSN, r.expCmdSN+r.room()-1)
}

// send queues a PDU, with a copy of data.
func (r *replies) send(h *wire.Header, data []byte) {
	r.stamp(h)
	r.out.Add(r.conn.digests, h, data)
}

// sendStatus is send for a PDU that uses up a StatSN.
func (r *replies) sendStatus(h *wire.Header, data []byte) {
	r.send(h, data)
	r.statSN++
}

// flush writes what is queued, unless another goroutine is at it. It lets go of
// the lock meanwhile.
func (r *replies) flush() {
	if r.writing {
		return
	}
	r.writing = true
	for r.out.Len() > 0 {
		r.out, r.sending = r.sending, r.out
		r.conn.watch.wrote()
		r.conn.unlocked(r.write)
		r.conn.changed.Broadcast()
	}
	r.writing = false
}

func (r *replies) write() {
	err := r.sending.Flush(r.conn.socket)
	for _, b := range r.sending.loans {
		b.Release()
	}
	clear(r.sending.loans)
	r.sending.loans = r.sending.loans[:0]
	if err != nil {
		r.conn.close(err)
	}
}

func (r *replies) flushNow() {
	r.conn.mu.Lock()
	defer r.conn.mu.Unlock()
	r.flush()
}

// respond queues the data and the status of a task that has left the window.
func (r *replies) respond(t *task) {
	data := t.In
	if !t.reads {
		data = nil
	}
	if data = data[:min(len(data), t.expected)]; len(data) > 0 {
		r.sendDataIn(t, data)
		return
	}
	h := wire.NewHeader(wire.SCSIResponse, wire.Final, t.tag)
	h[3] = byte(t.Status)
	t.setResidual(&h)
	var sense []byte
	if t.Status == scsi.StatusCheckCondition {
		sense = append(binary.BigEndian.AppendUint16(nil, uint16(len(t.Sense))), t.Sense...)
	}
	r.sendStatus(&h, sense)
}

// sendDataIn sends data in segments and bursts that the initiator takes, with
// the status in the last PDU (RFC 7143, 11.7).
func (r *replies) sendDataIn(t *task, data []byte) {
	c := r.conn
	for offset, number := 0, uint32(0); offset < len(data); number++ {
		burstEnd := min(offset-offset%c.transfer.MaxBurst+c.transfer.MaxBurst, len(data))
		end := min(offset+c.transfer.SendSegment, burstEnd)
		h := wire.NewHeader(wire.DataIn, 0, t.tag)
		h.Set(wire.TargetTransferTag, wire.NoTag)
		h.Set(wire.DataSN, number)
		h.Set(wire.BufferOffset, uint32(offset))
		r.stamp(&h)
		if end == burstEnd {
			h[1] |= wire.Final
		}
		if end == len(data) {
			h[1] |= wire.HasStatus
			t.setResidual(&h)
			r.statSN++
		} else {
			h.Set(wire.StatSN, 0)
		}
		if t.buffer != nil {
			r.out.Lend(c.digests, &h, data[offset:end])
		} else { // outside the memory budget, so throttle must see it
			r.out.Add(c.digests, &h, data[offset:end])
		}
		offset = end
	}
	r.out.loans, t.buffer = append(r.out.loans, t.buffer), nil
	c.info.BytesRead += int64(len(data))
}

// setResidual compares what the command had to move with what the initiator
// expected (RFC 7143, 11.4.5).
func (t *task) setResidual(h *wire.Header) {
	actual, expected := len(t.In), t.expected
	if t.Wanted > 0 {
		actual, expected = t.Wanted, t.Offered
	} else if !t.reads && actual > 0 {
		expected = 0
	}
	switch {
	case actual > expected:
		h[1] |= wire.Overflow
		h.Set(wire.ResidualCount, uint32(actual-expected))
	case t.Status != scsi.StatusGood && expected > 0:
		h[1] |= wire.Underflow
		h.Set(wire.ResidualCount, uint32(expected))
	case actual < expected:
		h[1] |= wire.Underflow
		h.Set(wire.ResidualCount, uint32(expected-actual))
	}
}

// takeNumber applies the command window (RFC 7143, 4.2.2.1). A request that is
// not taken is ignored in silence.
func (r *replies) takeNumber(h *wire.Header) (bool, error) {
	ahead := h.Get(wire.CmdSN) - r.expCmdSN
	switch {
	case r.conn.draining:
		return false, nil
	case h.Immediate():
		return true, nil
	case ahead >= r.room():
		return false, nil
	case ahead > 0:
		// With one connection and no retries, nothing could ever fill the gap.
		return false, violationf("CmdSN %d came before %d", h.Get(wire.CmdSN), r.expCmdSN)
	}
	r.expCmdSN++
	return true, nil
}

// room is how many more commands the window admits.
func (r *replies) room() uint32 { return uint32(r.conn.limits.Window - r.conn.tasks.queued) }

func (r *replies) reject(h *wire.Header, reason byte) {
	reply := wire.NewHeader(wire.Reject, wire.Final, wire.NoTag)
	reply[2] = reason
	r.sendStatus(&reply, h[:])
}

func (r *replies) newTransferTag() uint32 {
	r.lastTransferTag = (r.lastTransferTag + 1) % wire.NoTag
	return r.lastTransferTag
}
