package scsi

import (
	"context"
	"errors"
	"sync/atomic"
)

// Step is what a task needs next.
type Step uint8

// The steps, in order.
const (
	NeedsRun Step = iota
	NeedsFlush
	Done
)

// Task is one command. The zero value is ready to be filled in.
type Task struct {
	// The transport sets these before Prepare.
	CDB     [16]byte
	Unit    uint16
	Offered int // bytes that the initiator means to send

	// Prepare sets these.
	Wanted int // bytes of data-out that the CDB names
	Takes  int // how many of those the task uses
	Space  int // the size of Buffer

	// Buffer starts with the data-out. The rest is for the task's own use.
	Buffer []byte

	Step Step
	// The outcome, once Step is Done.
	Status Status
	Sense  []byte
	In     []byte // data-in, perhaps a part of Buffer
	Cause  error  // the disk's error, if that is why the task failed
	Moved  bool   // the disk is served elsewhere: do not answer

	nexus       *Nexus
	unit        *Unit // nil if there is none with that number
	link        *link
	command     *command
	off, length int64 // the bytes of the medium that the CDB names
	flush       bool  // the disk must be flushed before the answer
	entered     bool
	claim       claim
	fate        atomic.Uint32
	gotOn       atomic.Bool
}

// The bits of a task's fate.
const (
	aborted   = 1 << iota
	committed // it has begun a change that a second run would notice
)

// Prepare decodes t. It never waits.
func (n *Nexus) Prepare(t *Task) {
	b := (*n.view.Load())[t.Unit]
	t.nexus, t.unit, t.link = n, b.Unit, b.link
	if err := t.decode(); err != nil {
		t.Fail(err)
	}
}

func (t *Task) decode() (err error) {
	t.command, err = lookup(t.unit, t.CDB[0], t.CDB[1]&0x1f)
	if err != nil || t.command.access != accessAlways {
		if t.unit == nil && t.nexus.port.awaits(t.Unit) {
			return StatusBusy
		} else if t.unit == nil {
			return errUnitNotSupported
		}
		if s, ok := t.link.takeAttention(); ok {
			return s
		}
	}
	if err != nil {
		return err
	}
	const nacaOrLink = 0x05
	if control := len(t.command.usage) - 1; t.CDB[control]&nacaOrLink != 0 {
		return badCDB(control)
	}
	if t.command.decode != nil {
		return t.command.decode(t)
	}
	return nil
}

// Fail ends a task that has not begun to run.
func (t *Task) Fail(err error) {
	t.Takes, t.Space = 0, 0
	t.finish(err)
}

// Abort keeps t from starting any further call to the disk. The transport also
// cancels the context that it gave to Run.
func (t *Task) Abort() { t.fate.Or(aborted) }

// Aborted reports whether Abort was called.
func (t *Task) Aborted() bool { return t.fate.Load()&aborted != 0 }

// Recall aborts t, but only if the initiator can send it again to the same
// effect, whatever this run has done or is still doing.
func (t *Task) Recall() bool { return t.fate.CompareAndSwap(0, aborted) }

// commit comes before a change that a second run of t would notice.
func (t *Task) commit() error {
	if t.fate.Or(committed)&aborted != 0 {
		return StatusTaskAborted
	}
	return nil
}

// GotOn reports whether a command that takes many calls to the disk has got
// through one since the last time that this was asked.
func (t *Task) GotOn() bool { return t.gotOn.Swap(false) }

// Try carries out t if that takes no waiting. Otherwise Step stays NeedsRun.
func (t *Task) Try() {
	c := t.command
	if c.try == nil && c.answer == nil {
		return
	}
	if err := t.begin(); err != nil {
		t.finish(err)
	} else if c.answer != nil {
		t.finish(c.answer(t))
	} else if c.try(t) {
		t.conclude(nil)
	}
}

// Run carries out t.
func (t *Task) Run(ctx context.Context) {
	if err := t.begin(); err != nil {
		t.finish(err)
	} else if t.command.answer != nil {
		t.finish(t.command.answer(t))
	} else {
		t.conclude(t.command.run(ctx, t))
	}
}

// Flush ends tasks that need a flush of one disk, with one call.
func Flush(ctx context.Context, tasks ...*Task) {
	err := tasks[0].unit.Medium.disk.Flush(ctx)
	for _, t := range tasks {
		t.finish(err)
	}
}

// SameDisk reports whether two tasks that have got past Prepare use one disk.
func (t *Task) SameDisk(o *Task) bool { return t.unit.Medium == o.unit.Medium }

// IsWrite reports whether t is a plain WRITE that has got past Prepare.
func (t *Task) IsWrite() bool { return t.Step != Done && t.command.streams }

// Continues reports whether the write t starts where the write o ends.
func (t *Task) Continues(o *Task) bool { return t.SameDisk(o) && t.off == o.off+o.length }

// Buffered reports whether the disk of the write t takes writes quickly, so
// that giving it one at a time costs nothing.
func (t *Task) Buffered() bool { return t.unit.Medium.disk.Buffered }

// Abandon ends a task whatever its step. It must not be running.
func (t *Task) Abandon() {
	if t.entered {
		t.entered = false
		t.unit.Medium.leave()
	}
}

func (t *Task) begin() error {
	if t.unit == nil {
		return nil
	}
	if !t.entered {
		if t.entered = t.unit.Medium.enter(); !t.entered {
			return errUnitNotSupported
		}
	}
	return t.unit.permits(t.nexus, t.command.access)
}

func (t *Task) conclude(err error) {
	if err == nil && t.flush {
		t.Step = NeedsFlush
	} else {
		t.finish(err)
	}
}

func (t *Task) finish(err error) {
	t.Abandon()
	t.Step = Done
	if err != nil {
		t.In = nil
		t.report(err)
	}
}

func (t *Task) report(err error) {
	if status, ok := errors.AsType[Status](err); ok {
		t.Status = status
	} else if s, ok := errors.AsType[sense](err); ok {
		t.Status = StatusCheckCondition
		t.Sense = s.encode(t.unit != nil && t.unit.Medium.descriptorSense.Load())
	} else {
		t.Cause, t.Moved = err, moved(err)
		answer := translate(err, t.command.access == accessRead)
		if errors.Is(answer, StatusBusy) && t.fate.Load()&committed != 0 {
			answer = errWriteError // BUSY would say that nothing was done
		}
		t.report(answer)
	}
}

// holding calls f while t has a claim on a range of m.
//
// An aborted task that has its claim keeps newer commands waiting until the disk
// returns; one that gets it later sees here that it was aborted. Either way its
// write cannot land after a newer one.
func (t *Task) holding(ctx context.Context, m *Medium, c claim, f func() error) error {
	t.claim = c
	if err := m.claims.acquire(ctx, &t.claim); err != nil {
		return err
	}
	defer m.claims.release(&t.claim)
	if t.Aborted() {
		return StatusTaskAborted
	}
	return f()
}

func shared(off, length int64) claim    { return claim{off: off, end: off + length} }
func exclusive(off, length int64) claim { return claim{off: off, end: off + length, exclusive: true} }

// expect declares a parameter list or other data-out that must arrive whole.
func (t *Task) expect(n int) error {
	t.Wanted = n
	if t.Offered < n {
		return errInvalidFieldInIU
	}
	t.Takes, t.Space = n, n
	return nil
}

func (t *Task) data() []byte    { return t.Buffer[:t.Takes] }
func (t *Task) scratch() []byte { return t.Buffer[t.Takes:t.Space] }

// reply sets the data-in, cut to the allocation length. The lengths inside it
// still tell the whole size (SPC-4, 4.2.5.6).
func (t *Task) reply(data []byte, allocation uint32) error {
	t.In = data[:min(int64(len(data)), int64(allocation))]
	return nil
}

// u16, u32 and u64 read a field of the CDB.
func (t *Task) u16(at int) uint32 { return uint32(be.Uint16(t.CDB[at:])) }
func (t *Task) u32(at int) uint32 { return be.Uint32(t.CDB[at:]) }
func (t *Task) u64(at int) uint64 { return be.Uint64(t.CDB[at:]) }

// bit returns mask if on, and else 0.
func bit(on bool, mask byte) byte {
	if on {
		return mask
	}
	return 0
}
