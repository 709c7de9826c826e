package target_test

import (
	"bytes"
	"context"
	"encoding/binary"
	"encoding/hex"
	"errors"
	"runtime"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

var be = binary.BigEndian

func inquiry(vital, page, length byte) command {
	return command{CDB: []byte{0x12, vital, page, 0, length, 0}, In: int(length)}
}

// naa returns the NAA designation descriptor.
func (r *rig) naa(s *session) []byte { return r.do(s, inquiry(1, 0x83, 255))[4:24] }

func TestAShortBufferGetsACutReplyThatStatesTheFullLength(t *testing.T) {
	r := start(t, serving(targetName, newDisk(), newDisk(), newDisk()))
	s := r.dial(options{})
	for name, c := range map[string]struct {
		cdb        []byte
		allocation int // where its last byte is
		full       func([]byte) int
	}{
		"INQUIRY":        {[]byte{0x12, 5: 0}, 4, func(b []byte) int { return int(b[4]) + 5 }},
		"a VPD page":     {[]byte{0x12, 1, 0x83, 5: 0}, 4, func(b []byte) int { return int(be.Uint16(b[2:])) + 4 }},
		"MODE SENSE(6)":  {[]byte{0x1a, 0, 0x3f, 5: 0}, 4, func(b []byte) int { return int(b[0]) + 1 }},
		"MODE SENSE(10)": {[]byte{0x5a, 0x10, 0x3f, 9: 0}, 8, func(b []byte) int { return int(be.Uint16(b)) + 2 }},
		"REPORT LUNS":    {[]byte{0xa0, 11: 0}, 9, func(b []byte) int { return int(be.Uint32(b)) + 8 }},
	} {
		c.cdb[c.allocation] = 255
		whole := r.do(s, command{CDB: c.cdb, In: 255})
		c.cdb[c.allocation] = 16
		cut := r.do(s, command{CDB: c.cdb, In: 255})
		if len(whole) <= 16 || !bytes.Equal(cut, whole[:16]) || c.full(cut) != len(whole) {
			t.Errorf("%s: % x, cut to % x", name, whole, cut)
		}
	}
}

func TestIdentifiersDifferByLUNAndSurviveAMoveAndARename(t *testing.T) {
	identifiers := func(name string, l target.LUN) (naa, serial, t10 string) {
		l.Disk = newDisk()
		r := start(t, target.Target{Name: name, LUNs: []target.LUN{l}})
		s := r.dial(options{Target: name, LUN: l.Number})
		page := r.do(s, inquiry(1, 0x83, 255))
		return hex.EncodeToString(r.naa(s)), string(r.do(s, inquiry(1, 0x80, 255))[4:]), string(page[28 : 28+page[27]])
	}
	naa, serial, _ := identifiers(targetName, target.LUN{ID: "abc"})
	// From the SHA-256 of "abc". Hosts name their devices after it, so it must never change.
	if want := "6020000f8f01cfea414140de5dae2223"; naa != "01030010"+want || serial != want {
		t.Errorf("NAA %s, serial %s, want %s", naa, serial, want)
	}
	if n, s, _ := identifiers(otherName, target.LUN{ID: "abc", Number: 3}); n != naa || s != serial {
		t.Errorf("after a move: %s, %s", n, s)
	}
	if n, s, _ := identifiers(targetName, target.LUN{ID: "abd"}); n == naa || s == serial {
		t.Errorf("another disk has %s, %s too", n, s)
	}
	if n, s, t10 := identifiers(targetName, target.LUN{ID: "abc", Serial: "sn1", SCSIID: "id1"}); n != naa || s != "sn1" || t10 != "HDFSLUN id1" {
		t.Errorf("with given identifiers: %s, %q, %q", n, s, t10)
	}
}

func TestACommandThatIsNotListedIsRefused(t *testing.T) {
	for name, d := range map[string]target.Disk{"full": newDisk(), "plain": plainDisk{newDisk()}} {
		r := start(t, serving(targetName, d))
		s := r.dial(options{})
		listed := make(map[byte]bool)
		for row := range slices.Chunk(r.do(s, command{CDB: []byte{0xa3, 0x0c, 8: 16, 11: 0}, In: 4096})[4:], 8) {
			listed[row[0]] = true
		}
		if full := name == "full"; listed[0x42] != full || listed[0x9c] != full || !listed[0x2a] {
			t.Errorf("a %s disk lists %v", name, listed)
		}
		for opcode := range 256 {
			if !listed[byte(opcode)] {
				wantSense(t, r.try(s, command{CDB: []byte{byte(opcode)}, Out: filled(1, 300<<10*(opcode&1))}), 0x05, 0x2000)
			}
		}
		wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x9e, 0x1f, 0, 0)}), 0x05, 0x2400)
	}
}

func TestAReadOnlyLUNRefusesEveryKindOfWrite(t *testing.T) {
	d := newDisk()
	cfg := serving(targetName, d, &snapshotDisk{d})
	cfg.LUNs[0].ReadOnly = true
	r := start(t, cfg)
	for lun := range 2 {
		s := r.dial(options{LUN: lun})
		for _, opcode := range []byte{0x8a, 0x8b, 0x8e, 0x93, 0x9c} {
			wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(opcode, 0, 0, 1), Out: filled(1, 512)}), 0x07, 0x2700)
		}
		wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x89, 0, 0, 1), Out: filled(0, 1024)}), 0x07, 0x2700)
		wantSense(t, s.Unmap(r.ctx, 0, 4096), 0x07, 0x2700)
		wantSense(t, r.try(s, extendedCopy(r.naa(s), r.naa(s), 0, 8, 1)), 0x07, 0x2700)
		if r.do(s, command{CDB: []byte{0x1a, 0, 0x3f, 0, 4, 0}, In: 4})[2]&0x80 == 0 {
			t.Error("WP is clear")
		}
		r.wantData(s, 0, filled(0, 512))
		d.wantCalls(t, "read")
	}
}

type snapshotDisk struct{ *testDisk }

func (*snapshotDisk) ReadOnly() bool { return true }

func TestVerifyReadsTheMediumAndPointsAtADifference(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s := r.dial(options{})
	r.do(s, command{CDB: []byte{0x2f, 7: 0xff, 8: 0xff, 9: 0}}) // as Windows does when it formats
	if n := len(d.takeCalls()); n != 128 {
		t.Errorf("32 MiB were verified with %d reads", n)
	}
	data := filled(7, 1<<20)
	check(t, s.WriteAt(r.ctx, data, 0))
	r.do(s, command{CDB: iscsitest.CDB16(0x8f, 0x02, 0, 2048), Out: data})
	r.do(s, command{CDB: iscsitest.CDB16(0x8f, 0x06, 0, 2048), Out: data[:512]})
	wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x8f, 0x06, 0, 2049), Out: data[:512]}), 0x0e, 0x1d00)
	data[700001]++
	sense := wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x8f, 0x02, 0, 2048), Out: data}), 0x0e, 0x1d00)
	if at := be.Uint32(sense[3:]); at != 700001 {
		t.Errorf("the difference is said to be at %d", at)
	}
}

func TestCompareAndWriteIsAtomicAcrossSessionsAndTargets(t *testing.T) {
	const workers, each = 4, 50
	d := newDisk()
	d.setHook(func(context.Context, call) error {
		runtime.Gosched()
		return nil
	})
	r := start(t, serving(targetName, d), serving(otherName, d))
	var group errgroup.Group
	for i := range workers {
		s := r.dial(options{Target: []string{targetName, otherName}[i%2]})
		group.Go(func() error {
			for done, data := 0, make([]byte, 1024); done < each; {
				err := s.ReadAt(r.ctx, data[:512], 0)
				be.PutUint64(data[512:], be.Uint64(data)+1)
				if err == nil {
					err = r.try(s, command{CDB: iscsitest.CDB16(0x89, 0, 0, 1), Out: data})
				}
				if e, ok := errors.AsType[*iscsitest.StatusError](err); err == nil {
					done++
				} else if !ok || e.Key != 0x0e {
					return err
				}
			}
			return nil
		})
	}
	check(t, group.Wait())
	r.wantData(d, 0, be.AppendUint64(nil, workers*each))
	if slices.Contains(d.takeCalls(), call{"write", 0}) {
		t.Error("it used a write that a crash could tear")
	}
}

func TestAPlainWriteWaitsForCompareAndWrite(t *testing.T) {
	d := newDisk()
	d.fast.Store(true)
	r := start(t, serving(targetName, d))
	a, b := r.dial(options{}), r.dial(options{})
	stalled, release := d.stall(t, "atomic", 1)
	swap := background(func() error {
		return r.try(a, command{CDB: iscsitest.CDB16(0x89, 0, 0, 1), Out: append(filled(0, 512), filled(1, 512)...)})
	})
	stalled()
	write := background(func() error { return b.WriteAt(r.ctx, filled(2, 512), 0) })
	write.wantWaiting(t, "the write")
	release()
	check(t, errors.Join(<-swap, <-write))
	r.wantData(a, 0, filled(2, 512))
}

func TestWriteAtomicIsOneAtomicCall(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s := r.dial(options{})
	r.do(s, command{CDB: iscsitest.CDB16(0x9c, 0, 3, 512), Out: filled(1, 256<<10)})
	wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x9c, 0, 3, 513), Out: filled(2, 513*512)}), 0x05, 0x2400)
	wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x9c, 0, 3, 2), Out: filled(2, 512)}), 0x05, 0x0e03)
	d.wantCalls(t, "atomic")
	r.wantData(s, 3*512, filled(1, 256<<10))
}

func TestWriteSameWritesItsPatternAndFreesZeros(t *testing.T) {
	const unmap, noData = 0x08, 0x01
	pattern := bytes.Repeat([]byte("12345678"), 64)
	for _, d := range []target.Disk{newDisk(), plainDisk{newDisk()}} {
		r := start(t, serving(targetName, d))
		s := r.dial(options{})
		r.do(s, command{CDB: iscsitest.CDB16(0x93, 0, 1, 1500), Out: pattern})
		r.do(s, command{CDB: iscsitest.CDB16(0x93, noData, 8, 1000)})
		r.wantData(s, 0, slices.Concat(filled(0, 512), bytes.Repeat(pattern, 7), filled(0, 1000*512), bytes.Repeat(pattern, 493), filled(0, 512)))
		if _, thin := d.(target.ThinDisk); !thin {
			continue
		}
		r.do(s, command{CDB: iscsitest.CDB16(0x93, unmap, 0, 8), Out: pattern})
		r.wantData(s, 0, pattern)
		got := r.do(s, command{CDB: iscsitest.CDB16(0x9e, 0x12, 2, 40), In: 40})
		if want := []byte{3: 36, 15: 2, 19: 6, 31: 8, 34: 3, 35: 0xe8, 36: 1, 39: 0}; !bytes.Equal(got, want) {
			t.Errorf("GET LBA STATUS: % x\nwant % x", got, want)
		}
	}
}

func TestUnmapTakesHugeRangesButNoneOfABadList(t *testing.T) {
	d := iscsitest.NewMemDisk(100 << 40)
	r := start(t, serving(targetName, d))
	s := r.dial(options{})
	check(t, s.WriteAt(r.ctx, filled(1, 512), 0))
	list := []byte{1: 38, 3: 32, 19: 1, 24: 0xff, 35: 1, 39: 0}
	wantSense(t, r.try(s, command{CDB: []byte{0x42, 8: 40, 9: 0}, Out: list}), 0x05, 0x2100)
	r.wantData(s, 0, filled(1, 512))
	check(t, s.Unmap(r.ctx, 0, 100<<40))
	r.wantData(s, 0, filled(0, 512))
}

func TestModeSelectChangesOnlyWhatItMay(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	s, other := r.dial(options{}), r.dial(options{})
	change := func(page byte, at int, mask byte) error {
		list := r.do(s, command{CDB: []byte{0x1a, 0, page, 0, 255, 0}, In: 255})
		list[0] = 0
		list[12+at] ^= mask
		return r.try(s, command{CDB: []byte{0x15, 0x10, 0, 0, byte(len(list)), 0}, Out: list})
	}
	wantSense(t, change(0x08, 2, 0x04), 0x05, 0x2600) // WCE
	check(t, change(0x0a, 4, 0x08))                   // SWP
	_, err := other.Do(r.ctx, testUnitReady)
	wantSense(t, err, 0x06, 0x2a01)
	check(t, change(0x0a, 2, 0x04)) // D_SENSE
	if sense := wantSense(t, other.WriteAt(r.ctx, filled(1, 512), 0), 0x07, 0x2700); sense[0] != 0x72 {
		t.Errorf("the sense data is % x", sense)
	}
	check(t, errors.Join(change(0x0a, 4, 0x08), other.WriteAt(r.ctx, filled(1, 512), 0)))
}
