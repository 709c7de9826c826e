package iscsi

import (
	"errors"
	"slices"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// Task management functions (RFC 7143, 11.5.1).
const (
	abortTask        = 1
	abortTaskSet     = 2
	clearTaskSet     = 4
	logicalUnitReset = 5
	targetWarmReset  = 6
	targetColdReset  = 7
	taskReassign     = 8
)

// Their responses (RFC 7143, 11.6.1).
const (
	functionComplete     = 0
	taskDoesNotExist     = 1
	lunDoesNotExist      = 2
	reassignNotSupported = 4
	functionNotSupported = 5
)

var errColdReset = errors.New("an initiator asked for a cold reset")

// manageTasks answers a Task Management Function Request at once. An aborted
// task may still be in a call to the disk; package scsi keeps newer commands
// behind it.
func (c *conn) manageTasks(h *wire.Header) error {
	c.server.Counters.TaskManagement.Add(1)
	function := h[1] & 0x7f
	reply := wire.NewHeader(wire.TaskResponse, wire.Final, h.Tag())
	reply[2] = c.manage(function, h)
	c.replies.sendStatus(&reply, nil)
	if function != targetColdReset {
		return nil
	}
	c.unlocked(func() {
		for _, o := range c.server.sessionsWhere(func(key sessionKey) bool { return key.port == c.key.port }) {
			if o != c {
				o.close(errColdReset)
			}
		}
	})
	return errColdReset
}

func (c *conn) manage(function byte, h *wire.Header) (response byte) {
	unit := scsi.UnitNumber(h.LUN())
	if function >= abortTask && function <= logicalUnitReset && !c.nexus.HasUnit(unit) {
		return lunDoesNotExist
	}
	switch function {
	case abortTask:
		return c.abortOne(h)
	case abortTaskSet, clearTaskSet: // the same, since each nexus has its own task set
		c.tasks.abortWhere(func(t *task) bool { return t.Unit == unit }, silently)
	case logicalUnitReset:
		c.unlocked(func() { c.nexus.ResetUnit(unit) })
	case targetWarmReset, targetColdReset:
		c.tasks.abortWhere(anyTask, silently)
		c.unlocked(c.nexus.ResetTarget)
	case taskReassign:
		return reassignNotSupported
	default:
		return functionNotSupported
	}
	return functionComplete
}

func (c *conn) abortOne(h *wire.Header) (response byte) {
	if victim := c.tasks.find(h.Get(wire.ReferencedTaskTag)); victim != nil {
		c.tasks.abortWhere(func(t *task) bool { return t == victim }, silently)
		return functionComplete
	}
	// A command that was numbered but never sent counts as received.
	if ref := h.Get(wire.RefCmdSN); ref == c.replies.expCmdSN && c.replies.room() > 0 && int32(h.Get(wire.CmdSN)-ref) > 0 {
		c.replies.expCmdSN++
		return functionComplete
	}
	return taskDoesNotExist
}

// AbortTasks implements scsi.Session.
func (c *conn) AbortTasks(unit uint16, tell bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	status := silently
	if tell {
		status = scsi.StatusTaskAborted
	}
	c.tasks.abortWhere(func(t *task) bool { return t.Unit == unit }, status)
	if c.replies.out.Len() > 0 {
		go c.replies.flushNow()
	}
}

// silently stands for no answer at all. No aborted task is ever GOOD.
const silently = scsi.StatusGood

func anyTask(*task) bool { return true }

// abortWhere ends the tasks that match, and answers each with status.
func (s *taskSet) abortWhere(match func(*task) bool, status scsi.Status) {
	for _, t := range slices.Clone(s.list) {
		if !match(t) {
			continue
		}
		t.Abort()
		s.delist(t)
		if status != silently {
			h := wire.NewHeader(wire.SCSIResponse, wire.Final, t.tag)
			h[3] = byte(status)
			s.conn.replies.sendStatus(&h, nil)
		}
		if t.cancel != nil {
			t.cancel()
		}
		if t.busy {
			s.orphans++
		} else {
			s.free(t)
		}
	}
	s.startWaiting()
}
