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

// stamp fills in the sequence numbers that every reply carries.
func (c *conn) stamp(h *wire.Header) {
	h.Set(wire.StatSN, c.statSN)
	h.Set(wire.ExpCmdSN, c.expCmdSN)
	h.Set(wire.MaxCmdSN, c.expCmdSN+c.room()-1)
}

// send queues a PDU, with a copy of data.
func (c *conn) send(h *wire.Header, data []byte) {
	c.stamp(h)
	c.out.Add(c.digests, h, data)
}

// sendStatus is send for a PDU that uses up a StatSN.
func (c *conn) sendStatus(h *wire.Header, data []byte) {
	c.send(h, data)
	c.statSN++
}

// flush writes what is queued, unless another goroutine is at it. It lets go of
// the lock meanwhile.
func (c *conn) flush() {
	if c.writing {
		return
	}
	c.writing = true
	for c.out.Len() > 0 {
		c.out, c.sending = c.sending, c.out
		c.watch.wrote()
		c.unlocked(c.write)
		c.changed.Broadcast()
	}
	c.writing = false
}

func (c *conn) write() {
	err := c.sending.Flush(c.socket)
	for _, b := range c.sending.loans {
		b.Release()
	}
	clear(c.sending.loans)
	c.sending.loans = c.sending.loans[:0]
	if err != nil {
		c.close(err)
	}
}

func (c *conn) flushNow() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.flush()
}

// beforeRead does what the reader put off while it had input.
func (c *conn) beforeRead() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.dispatchFlushes()
	c.flush()
}

// throttle keeps a peer that sends but does not read from growing the queue.
func (c *conn) throttle() {
	if c.out.Len() < batchSize {
		return
	}
	c.dispatchFlushes()
	for c.flush(); c.out.Copied() >= batchSize && !c.ended; c.flush() {
		c.changed.Wait()
	}
}

// respond queues the data and the status of a task that has left the window.
func (c *conn) respond(t *task) {
	data := t.In
	if !t.reads {
		data = nil
	}
	if data = data[:min(len(data), t.expected)]; len(data) > 0 {
		c.sendDataIn(t, data)
		return
	}
	h := wire.NewHeader(wire.SCSIResponse, wire.Final, t.tag)
	h[3] = byte(t.Status)
	t.setResidual(&h)
	var sense []byte
	if t.Status == scsi.StatusCheckCondition {
		sense = append(binary.BigEndian.AppendUint16(nil, uint16(len(t.Sense))), t.Sense...)
	}
	c.sendStatus(&h, sense)
}

// sendDataIn sends data in segments and bursts that the initiator takes, with
// the status in the last PDU (RFC 7143, 11.7).
func (c *conn) sendDataIn(t *task, data []byte) {
	for offset, number := 0, uint32(0); offset < len(data); number++ {
		burstEnd := min(offset-offset%c.transfer.MaxBurst+c.transfer.MaxBurst, len(data))
		end := min(offset+c.transfer.SendSegment, burstEnd)
		h := wire.NewHeader(wire.DataIn, 0, t.tag)
		h.Set(wire.TargetTransferTag, wire.NoTag)
		h.Set(wire.DataSN, number)
		h.Set(wire.BufferOffset, uint32(offset))
		c.stamp(&h)
		if end == burstEnd {
			h[1] |= wire.Final
		}
		if end == len(data) {
			h[1] |= wire.HasStatus
			t.setResidual(&h)
			c.statSN++
		} else {
			h.Set(wire.StatSN, 0)
		}
		if t.buffer != nil {
			c.out.Lend(c.digests, &h, data[offset:end])
		} else { // outside the memory budget, so throttle must see it
			c.out.Add(c.digests, &h, data[offset:end])
		}
		offset = end
	}
	c.out.loans, t.buffer = append(c.out.loans, t.buffer), nil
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
