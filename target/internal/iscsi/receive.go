package iscsi

import (
	"context"
	"encoding/binary"

	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// maxPingData is how much of a ping is echoed.
const maxPingData = 64 << 10

// Reasons in a Reject (RFC 7143, 11.17.1).
const (
	rejectDataDigest    = 0x02
	rejectProtocolError = 0x04
	rejectNotSupported  = 0x05
	rejectImmediate     = 0x06
)

// handle deals with one PDU of the full feature phase, and reads its data.
func (c *conn) handle(h *wire.Header) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.throttle()
	if c.ended {
		return context.Cause(c.ctx)
	}
	c.watch.heard()
	op := h.Opcode()
	switch {
	case op == wire.LoginRequest:
		return violationf("a Login Request after the login")
	case c.nexus == nil && (op == wire.SCSICommand || op == wire.DataOut || op == wire.TaskRequest):
		return violationf("opcode %#x in a discovery session", op)
	case op == wire.DataOut:
		return c.dataOut(h)
	case op > wire.LogoutRequest: // also SNACK, which needs a higher recovery level
		c.replies.reject(h, rejectNotSupported)
		return c.readData(nil)
	}
	taken, err := c.replies.takeNumber(h)
	switch {
	case err != nil:
		return err
	case !taken:
		return c.readData(nil)
	case op == wire.SCSICommand:
		return c.command(h)
	case op == wire.NOPOut:
		return c.ping(h)
	case op == wire.TextRequest:
		return c.text.take(h)
	}
	if err := c.readData(nil); err != nil {
		return err
	}
	if op == wire.TaskRequest {
		return c.manageTasks(h)
	}
	return c.logOut(h)
}

// readData reads the data segment into p, without the lock.
func (c *conn) readData(p []byte) error {
	c.mu.Unlock()
	defer c.mu.Lock()
	return c.reader.Data(p)
}

// ping answers a NOP-Out (RFC 7143, 11.18), unless it is itself an answer.
func (c *conn) ping(h *wire.Header) error {
	data := make([]byte, min(h.DataLength(), c.transfer.SendSegment, maxPingData))
	if err := c.readData(data); err != nil || h.Tag() == wire.NoTag {
		return err
	}
	reply := wire.NewHeader(wire.NOPIn, wire.Final, h.Tag())
	reply.SetLUN(h.LUN())
	reply.Set(wire.TargetTransferTag, wire.NoTag)
	c.replies.sendStatus(&reply, data)
	return nil
}

// logOut answers a Logout Request (RFC 7143, 11.14).
func (c *conn) logOut(h *wire.Header) error {
	const (
		closeSession, closeConnection, removeForRecovery = 0, 1, 2
		cidNotFound, recoveryNotSupported                = 1, 2
	)
	var outcome error
	reply := wire.NewHeader(wire.LogoutResponse, wire.Final, h.Tag())
	switch reason := h[1] & 0x7f; {
	case reason == closeSession, reason == closeConnection && binary.BigEndian.Uint16(h[20:]) == c.cid:
		outcome = errLoggedOut
		c.unlocked(func() { c.endSession(outcome) })
	case reason == closeConnection:
		reply[2] = cidNotFound
	case reason == removeForRecovery:
		reply[2] = recoveryNotSupported
	default:
		return violationf("logout for the unknown reason %d", reason)
	}
	c.replies.sendStatus(&reply, nil)
	return outcome
}

// beforeRead does what the reader put off while it had input.
func (c *conn) beforeRead() {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.tasks.dispatchFlushes()
	c.replies.flush()
}

// throttle keeps a peer that sends but does not read from growing the queue.
func (c *conn) throttle() {
	if c.replies.out.Len() < batchSize {
		return
	}
	c.tasks.dispatchFlushes()
	for c.replies.flush(); c.replies.out.Copied() >= batchSize && !c.ended; c.replies.flush() {
		c.changed.Wait()
	}
}
