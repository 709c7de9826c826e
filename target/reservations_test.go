package target_test

import (
	"bytes"
	"context"
	"errors"
	"net/netip"
	"slices"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/target"
)

// Service actions and types of PERSISTENT RESERVE OUT.
const (
	register, reserve, release, clearAll, preempt, preemptAndAbort = 0, 1, 2, 3, 4, 5

	writeExclusive, exclusiveAccess, registrantsOnly, allRegistrants = 1, 3, 5, 7
)

var (
	reserve6 = command{CDB: []byte{0x16, 5: 0}}
	release6 = command{CDB: []byte{0x17, 5: 0}}
	anyWrite = write16(0, filled(1, 512))
)

func reserveOut(action, kind byte, key, actionKey uint64) command {
	list := be.AppendUint64(be.AppendUint64(be.AppendUint64(nil, key), actionKey), 0)
	return command{CDB: []byte{0x5f, action, kind, 8: 24, 9: 0}, Out: list}
}

func reserveIn(action byte) command { return command{CDB: []byte{0x5e, action, 7: 16, 9: 0}, In: 4096} }

// registered logs in with the ISID key, and registers that key.
func (r *rig) registered(key uint64) *session {
	s := r.dial(options{ISID: key})
	r.do(s, reserveOut(register, 0, 0, key))
	return s
}

func (r *rig) wantKeys(s *session, want ...uint64) {
	r.t.Helper()
	var got []uint64
	for key := range slices.Chunk(r.do(s, reserveIn(0))[8:], 8) {
		got = append(got, be.Uint64(key))
	}
	if !slices.Equal(got, want) {
		r.t.Fatalf("the keys are %v, want %v", got, want)
	}
}

func (r *rig) wantAttention(s *session, code uint16) {
	r.t.Helper()
	_, err := s.Do(r.ctx, testUnitReady)
	wantSense(r.t, err, 0x06, code)
}

func TestReserveKeepsOthersOutUntilItsHolderLetsGo(t *testing.T) {
	bothSpeeds(t, func(t *testing.T, d *testDisk) {
		r := start(t, serving(targetName, d))
		holder, other := r.dial(options{}), r.dial(options{})
		r.do(holder, reserve6)
		r.do(other, release6)
		for _, c := range []command{anyWrite, read16(0, 512), reserve6, testUnitReady, reserveOut(register, 0, 0, 1)} {
			wantConflict(t, r.try(other, c))
		}
		r.do(other, inquiry(0, 0, 36))
		r.do(holder, anyWrite)
		r.do(holder, release6)
		r.do(other, reserve6)
		check(t, other.Logout(r.ctx))
		r.do(holder, anyWrite)
		r.registered(1)
		wantConflict(t, r.try(holder, reserve6))
	})
}

func TestPersistentReservationsMoveWithTheDisk(t *testing.T) {
	d := newDisk()
	first := start(t, serving(targetName, d))
	first.do(first.registered(1), reserveOut(reserve, registrantsOnly, 1, 0))
	secondPath := first.registered(2)
	status := first.do(secondPath, reserveIn(3))
	check(t, first.Shutdown(first.ctx))

	r := start(t, serving(otherName, d))
	stranger := r.dial(options{Target: otherName, ISID: 3})
	wantConflict(t, r.try(stranger, anyWrite))
	r.do(stranger, read16(0, 512))
	for _, isid := range []uint64{1, 2} {
		r.do(r.dial(options{Target: otherName, ISID: isid}), anyWrite)
	}
	wantConflict(t, r.try(r.dial(options{Target: otherName, ISID: 1, Initiator: "iqn.2026-12.test:another"}), anyWrite))
	if got := r.do(stranger, reserveIn(3)); !bytes.Equal(got, status) || !bytes.Contains(got, []byte(",i,0x000000000002\x00")) {
		t.Errorf("READ FULL STATUS: %q\nwas %q", got, status)
	}
}

func TestStoredReservationsKeepTheirFormat(t *testing.T) {
	const stored = `{"version":1,"generation":1,"registrations":[{"port":"iqn.2026-12.test.hdfslun:initiator,i,0x000000000009","key":"9"}],` +
		`"type":3,"holder":"iqn.2026-12.test.hdfslun:initiator,i,0x000000000009"}`
	d := newDisk()
	r := start(t, serving(targetName, d))
	r.do(r.registered(9), reserveOut(reserve, exclusiveAccess, 9, 0))
	if got, _ := d.LoadReservations(r.ctx); string(got) != stored {
		t.Errorf("stored as %s", got)
	}
}

func TestAReservationThatCannotBeStoredIsNotGranted(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s := r.registered(1)
	// The store takes the state and loses its reply.
	d.setHook(func(ctx context.Context, _ call) error {
		return errors.Join(d.MemDisk.SaveReservations(ctx, []byte("what was refused")), syscall.ETIMEDOUT)
	})
	wantStatus(t, r.try(s, reserveOut(reserve, exclusiveAccess, 1, 0)), 0x08)
	d.setHook(nil)
	r.do(r.dial(options{}), anyWrite)
	r.wantKeys(s, 1)
	check(t, r.Shutdown(r.ctx))
	next := start(t, serving(targetName, d))
	next.do(next.dial(options{}), anyWrite)
}

func TestPreemptAndAbortFencesTheOldHolder(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	old, next := r.registered(1), r.registered(2)
	r.do(old, reserveOut(reserve, writeExclusive, 1, 0))
	stalled, release := d.stall(t, "write", 1)
	write := background(func() error { return r.try(old, anyWrite) })
	stalled()
	fence := background(func() error { return r.try(next, reserveOut(preemptAndAbort, writeExclusive, 2, 1)) })
	wantStatus(t, <-write, 0x40)
	fence.wantWaiting(t, "PREEMPT AND ABORT")
	release()
	check(t, <-fence)
	r.wantAttention(old, 0x2a05)
	wantConflict(t, r.try(old, anyWrite))
	wantConflict(t, r.try(old, reserveOut(preempt, writeExclusive, 1, 2)))
	r.do(next, anyWrite)
	r.wantKeys(next, 2)
}

func TestRegistrantsAreToldWhatTheyLose(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	a, b, c := r.registered(1), r.registered(2), r.registered(3)
	r.do(a, reserveOut(reserve, registrantsOnly, 1, 0))
	wantSense(t, r.try(a, reserveOut(release, writeExclusive, 1, 0)), 0x05, 0x2604)
	r.do(a, reserveOut(release, registrantsOnly, 1, 0))
	r.wantAttention(b, 0x2a04)
	r.wantAttention(c, 0x2a04)

	wantConflict(t, r.try(a, reserveOut(preempt, writeExclusive, 1, 99)))
	wantSense(t, r.try(a, reserveOut(preempt, writeExclusive, 1, 0)), 0x05, 0x2600)
	r.do(a, reserveOut(reserve, allRegistrants, 1, 0))
	r.do(a, reserveOut(register, 0, 1, 0))
	wantConflict(t, r.try(a, anyWrite)) // the others still hold it
	r.do(b, reserveOut(preempt, exclusiveAccess, 2, 0))
	r.wantAttention(c, 0x2a05)
	wantConflict(t, r.try(c, read16(0, 512)))
	r.wantKeys(c, 2)

	r.do(c, reserveOut(register, 0, 0, 3))
	r.do(c, reserveOut(clearAll, 0, 3, 0))
	r.wantAttention(b, 0x2a03)
	r.do(a, anyWrite)
}

// extendedCopy names its units by their NAA designation descriptors.
func extendedCopy(from, to []byte, source, destination uint64, count uint16) command {
	list := []byte{1: 0x18, 3: 64, 11: 28, 15: 0}
	for _, naa := range [][]byte{from, to} {
		list = slices.Concat(list, []byte{0xe4, 0, 0, 0}, naa, make([]byte, 8))
	}
	list = be.AppendUint16(append(list, 0x02, 0, 0, 24, 0, 0, 0, 1, 0, 0), count)
	list = be.AppendUint64(be.AppendUint64(list, source), destination)
	return command{CDB: []byte{0x83, 13: byte(len(list)), 15: 0}, Out: list}
}

func TestExtendedCopyMovesOverlappingRanges(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	s := r.dial(options{})
	data := make([]byte, 3<<20)
	for i := 0; i < len(data); i += 4 {
		be.PutUint32(data[i:], uint32(i))
	}
	check(t, s.WriteAt(r.ctx, data, 0))
	r.do(s, extendedCopy(r.naa(s), r.naa(s), 0, 5, 6144))
	r.wantData(s, 5*512, data)
	r.do(s, extendedCopy(r.naa(s), r.naa(s), 5, 2, 6144))
	r.wantData(s, 2*512, data)
}

func TestExtendedCopyObeysTheRulesOfBothLUNs(t *testing.T) {
	near, far := newDisk(), newDisk()
	here, there := serving(targetName, near), serving(otherName, far)
	r := start(t, here, there)
	s, owner := r.dial(options{}), r.dial(options{Target: otherName})
	check(t, owner.WriteAt(r.ctx, filled(7, 4096), 0))
	pull, push := extendedCopy(r.naa(owner), r.naa(s), 0, 0, 8), extendedCopy(r.naa(s), r.naa(owner), 0, 8, 8)
	r.do(s, pull)
	r.do(s, push)
	r.wantData(owner, 0, filled(7, 8192))

	r.do(owner, reserveOut(register, 0, 0, 1))
	r.do(owner, reserveOut(reserve, writeExclusive, 1, 0))
	wantConflict(t, r.try(s, push))
	r.do(s, pull)
	r.do(owner, reserveOut(preempt, exclusiveAccess, 1, 1))
	wantConflict(t, r.try(s, pull))
	r.do(owner, reserveOut(clearAll, 0, 1, 0))

	far.takeCalls()
	for _, guard := range []func(*target.Target){
		func(c *target.Target) { c.Auth = guarded },
		func(c *target.Target) { c.Allow = func(string, netip.Addr) bool { return false } },
	} {
		closed := there
		guard(&closed)
		r.configure(here, closed)
		wantSense(t, r.try(s, pull), 0x0a, 0x0d02)
		wantSense(t, r.try(s, push), 0x0a, 0x0d02)
	}
	far.wantCalls(t)

	here.Auth, there.Auth = guarded, target.Auth{Incoming: guarded.Incoming[1:]}
	r.configure(here, there)
	wantSense(t, r.try(r.dial(options{User: "first", Secret: "first-secret"}), pull), 0x0a, 0x0d02)
	r.do(r.dial(options{User: "second", Secret: "second-secret"}), pull)
}
