package target_test

import (
	"context"
	"slices"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

const (
	statusBusy = 0x08
	stallLimit = 200 * time.Millisecond
)

var synchronizeCache = command{CDB: []byte{0x35, 9: 0}}

func startImpatient(t *testing.T, d *testDisk) *rig {
	return startWith(t, target.Options{StallLimit: stallLimit}, serving(targetName, d))
}

// hang makes every call wait until its context ends, and counts those that do.
func (d *testDisk) hang() *atomic.Int64 {
	waiting := new(atomic.Int64)
	d.setHook(func(ctx context.Context, _ call) error {
		waiting.Add(1)
		defer waiting.Add(-1)
		<-ctx.Done()
		return ctx.Err()
	})
	return waiting
}

// insist sends a command until the answer is not BUSY, as initiators do.
func (r *rig) insist(s *session, c command) []byte {
	r.t.Helper()
	for {
		result, err := s.Retry(r.ctx, c)
		if err == nil {
			return result.Data
		}
		wantStatus(r.t, err, statusBusy)
	}
}

func compareAndWrite(old, next byte) command {
	return command{CDB: []byte{0x89, 13: 1, 15: 0}, Out: slices.Concat(filled(old, 512), filled(next, 512))}
}

func TestEveryWaitingCommandIsAnsweredBusyAndLetsGo(t *testing.T) {
	d := newDisk()
	r := startImpatient(t, d)
	s := r.dial(options{})
	naa := r.naa(s)
	r.do(s, testUnitReady)
	waiting := d.hang()
	commands := []command{
		synchronizeCache, synchronizeCache, compareAndWrite(0, 1), extendedCopy(naa, naa, 1000, 2000, 8),
		write16(8, filled(1, 4096)), write16(16, filled(1, 4096)), write16(16, filled(2, 4096)),
	}
	for range 8 { // more than the session's memory
		commands = append(commands, read16(1<<15, 4<<20))
	}
	var answers []pending
	for _, c := range commands {
		answers = append(answers, background(func() error { return r.try(s, c) }))
	}
	for _, answer := range answers {
		wantStatus(t, <-answer, statusBusy)
	}
	eventually(t, "nothing is held", func() bool { return waiting.Load() == 0 && r.Stats().CommandMemory == 0 })
	d.setHook(nil)
	r.insist(s, compareAndWrite(0, 1))
}

func TestAWriteThatWasAnsweredBusyNeverLandsAfterANewerOne(t *testing.T) {
	d := newDisk()
	r := startImpatient(t, d)
	s := r.dial(options{})
	_, release := d.stall(t, "write", 1)
	wantStatus(t, r.try(s, write16(0, filled(1, 4096))), statusBusy)
	wantStatus(t, r.try(s, write16(0, filled(2, 4096))), statusBusy)
	release()
	r.insist(s, write16(0, filled(3, 4096)))
	r.wantData(d, 0, filled(3, 4096))
}

func TestACommandThatCannotRunTwiceIsNeverAnsweredBusy(t *testing.T) {
	fua := compareAndWrite(0, 1)
	fua.CDB[1] = 0x08
	for name, test := range map[string]struct {
		stallsIn string
		command  func(naa []byte) command
	}{
		"COMPARE AND WRITE":          {"atomic", func([]byte) command { return compareAndWrite(0, 1) }},
		"COMPARE AND WRITE with FUA": {"flush", func([]byte) command { return fua }},
		"ORWRITE":                    {"write", func([]byte) command { return command{CDB: iscsitest.CDB16(0x8b, 0, 0, 1), Out: filled(1, 512)} }},
		"a copy onto its own source": {"write", func(naa []byte) command { return extendedCopy(naa, naa, 0, 4, 8) }},
		"REGISTER":                   {"save", func([]byte) command { return reserveOut(register, 0, 0, 7) }},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			d := newDisk()
			r := startWith(t, target.Options{StallLimit: time.Second}, serving(targetName, d))
			s := r.dial(options{})
			c := test.command(r.naa(s))
			stalled, release := d.stall(t, test.stallsIn, 1)
			answer := background(func() error { return r.try(s, c) })
			stalled()
			d.hang()
			wantStatus(t, r.try(s, read16(1000, 512)), statusBusy) // so the older command has waited long enough
			answer.wantWaiting(t, name)
			release()
			check(t, <-answer)
		})
	}
}

func TestACompareAndWriteThatTimesOutInTheDiskFails(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	d.setHook(func(_ context.Context, c call) error {
		if c.op == "atomic" {
			return syscall.ETIMEDOUT
		}
		return nil
	})
	wantSense(t, r.try(r.dial(options{}), compareAndWrite(0, 1)), 0x03, 0x0c00)
}

func TestALongCommandThatGetsOnIsLeftToFinish(t *testing.T) {
	t.Parallel()
	d := newDisk()
	r := startWith(t, target.Options{StallLimit: time.Second}, serving(targetName, d))
	d.setHook(func(context.Context, call) error { time.Sleep(20 * time.Millisecond); return nil })
	r.do(r.dial(options{}), command{CDB: iscsitest.CDB16(0x8f, 0, 0, 32<<20/512)}) // VERIFY, in 128 reads
}

func TestAbortedFlushesGiveUpTheirSlots(t *testing.T) {
	d := newDisk()
	few := serving(targetName, d)
	few.Params.QueuedCommands = 4
	r := start(t, few)
	c, waiting := r.raw(options{}), d.hang()
	for range 8 {
		flush := c.Command(synchronizeCache)
		c.send(flush)
		eventually(t, "the disk is in a flush", func() bool { return waiting.Load() == 1 })
		c.manage(1, flush)
		eventually(t, "the flush has ended", func() bool { return waiting.Load() == 0 })
	}
	d.setHook(nil)
	check(t, c.ask(c.Command(synchronizeCache)).Status())
}

func TestAnInitiatorWaitsForALUNThatIsAwaited(t *testing.T) {
	awaiting := serving(targetName)
	awaiting.Awaited = []int{0}
	r := start(t, awaiting)
	s := r.dial(options{Resume: true})
	wantStatus(t, r.try(s, write16(0, filled(1, 512))), statusBusy)
	wantSense(t, r.try(r.dial(options{Resume: true, LUN: 1}), testUnitReady), 0x05, 0x2500)
	r.configure(serving(targetName, newDisk()))
	r.do(s, write16(0, filled(1, 512)))
}
