package target_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/target"
)

// The initiator checks the offset, number and length of every Data-In and R2T.
func TestEveryWayOfMovingDataAgreesWithAByteArray(t *testing.T) {
	type keys = map[string]string
	for name, c := range map[string]struct {
		opt    options
		params target.Params
		sector int
	}{
		"defaults":         {},
		"digests":          {opt: options{Digests: true}},
		"4 KiB sectors":    {sector: 4096},
		"only R2T":         {params: target.Params{InitialR2T: true, NoImmediateData: true}},
		"only unsolicited": {params: target.Params{NoImmediateData: true, MaxRecvDataSegmentLength: 8192}},
		"window of two":    {params: target.Params{QueuedCommands: 2, MaxOutstandingR2T: 1, MaxBurstLength: 16384}},
		"as Windows":       {opt: options{Keys: keys{"MaxRecvDataSegmentLength": "65536", "FirstBurstLength": "65536", "MaxBurstLength": "262144"}}},
		"odd lengths": {
			opt:    options{Digests: true, Keys: keys{"MaxRecvDataSegmentLength": "4099", "MaxBurstLength": "30001"}},
			params: target.Params{MaxRecvDataSegmentLength: 5003, FirstBurstLength: 7001},
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothSpeeds(t, func(t *testing.T, d *testDisk) {
				cfg := serving(targetName, d)
				cfg.Params, cfg.LUNs[0].SectorSize = c.params, c.sector
				r := start(t, cfg)
				s, seed := r.dial(c.opt), testseed.Get(t)
				var group errgroup.Group
				for i := range uint64(4) {
					group.Go(func() error { return exercise(r.ctx, s, rand.New(rand.NewPCG(seed, i)), int64(i), max(c.sector, 512)) })
				}
				check(t, group.Wait())
			})
		})
	}
}

// exercise does random I/O in a region of its own, and checks it against a model.
func exercise(ctx context.Context, s *session, random *rand.Rand, region int64, sector int) error {
	model := make([]byte, 2<<20)
	base := region * int64(len(model))
	for step := range 60 {
		n := (1 + random.IntN(1<<random.IntN(21)/sector+1)) * sector
		at := random.IntN((len(model)-n)/sector+1) * sector
		kind := random.IntN(8)
		if step == 59 {
			n, at, kind = len(model), 0, 7
		}
		part, off := model[at:at+n], base+int64(at)
		var err error
		switch kind {
		case 0, 1, 2:
			for i := 0; i < n; i += 61 {
				part[i] = byte(random.Uint32())
			}
			err = []func(context.Context, []byte, int64) error{s.WriteAt, s.WriteAt, s.WriteFUA}[kind](ctx, part, off)
		case 3:
			clear(part)
			err = errors.Join(s.Unmap(ctx, off, int64(n)), s.Flush(ctx))
		default:
			got := make([]byte, n)
			if err = s.ReadAt(ctx, got, off); err == nil && !bytes.Equal(got, part) {
				err = errors.New("wrong data")
			}
		}
		if err != nil {
			return fmt.Errorf("step %d, %d bytes at %d: %w", step, n, off, err)
		}
	}
	return nil
}

func TestDurableCommandsAreAnsweredOnlyAfterTheFlush(t *testing.T) {
	data := filled(1, 512)
	for name, c := range map[string]command{
		"WRITE with FUA":             {CDB: iscsitest.CDB16(0x8a, 0x08, 0, 1), Out: data},
		"SYNCHRONIZE CACHE":          {CDB: iscsitest.CDB16(0x91, 0, 0, 0)},
		"the same with IMMED":        {CDB: []byte{0x35, 0x02, 9: 0}},
		"READ with FUA":              {CDB: iscsitest.CDB16(0x88, 0x08, 0, 1), In: 512},
		"WRITE AND VERIFY":           {CDB: iscsitest.CDB16(0x8e, 0, 0, 1), Out: data},
		"ORWRITE with FUA":           {CDB: iscsitest.CDB16(0x8b, 0x08, 0, 1), Out: data},
		"WRITE ATOMIC with FUA":      {CDB: iscsitest.CDB16(0x9c, 0x08, 0, 1), Out: data},
		"COMPARE AND WRITE with FUA": {CDB: iscsitest.CDB16(0x89, 0x08, 0, 1), Out: append(filled(0, 512), data...)},
		"STOP UNIT":                  {CDB: []byte{0x1b, 5: 0}},
	} {
		t.Run(name, func(t *testing.T) {
			bothSpeeds(t, func(t *testing.T, d *testDisk) {
				r := start(t, serving(targetName, d))
				conn := r.raw(options{})
				stalled, release := d.stall(t, "flush", 1)
				request := conn.Command(c)
				conn.send(request)
				stalled()
				conn.sync()
				if c.Out != nil {
					r.wantData(d.MemDisk, 0, data)
				}
				release()
				reply, err := conn.Receive()
				check(t, errors.Join(err, reply.Status()))
			})
		})
	}
}

func TestWriteThroughFlushesEachWriteOnce(t *testing.T) {
	bothSpeeds(t, func(t *testing.T, d *testDisk) {
		cfg := serving(targetName, d)
		r := start(t, cfg)
		s := r.dial(options{})
		cacheIsOn := func() bool { return r.do(s, command{CDB: []byte{0x1a, 0x08, 0x08, 0, 255, 0}, In: 255})[6]&0x04 != 0 }
		check(t, s.WriteAt(r.ctx, filled(1, 512), 0))
		d.wantCalls(t, "write")
		if !cacheIsOn() {
			t.Error("WCE is clear, so initiators would send no flushes")
		}

		cfg.LUNs[0].WriteThrough = true
		r.configure(cfg)
		_, err := s.Do(r.ctx, testUnitReady)
		wantSense(t, err, 0x06, 0x2a01)
		check(t, s.WriteAt(r.ctx, filled(1, 512), 0))
		check(t, s.Unmap(r.ctx, 0, 512))
		r.do(s, command{CDB: iscsitest.CDB16(0x93, 0, 0, 8), Out: filled(1, 512)})
		d.wantCalls(t, "write", "flush", "flush", "write", "flush")
		if cacheIsOn() {
			t.Error("WCE is set on a write-through LUN")
		}
	})
}

func TestADiskWithNoCacheIsNotFlushedAfterAWrite(t *testing.T) {
	d := newDisk()
	d.durable.Store(true)
	r := start(t, serving(targetName, d))
	check(t, r.dial(options{}).WriteFUA(r.ctx, filled(1, 512), 0))
	d.wantCalls(t, "write")
}

func TestFUAWritesThatArriveTogetherShareAFlushAndItsError(t *testing.T) {
	d := newDisk()
	d.fast.Store(true)
	c := start(t, serving(targetName, d)).raw(options{})
	flushes := make(chan struct{}, 16)
	d.setHook(func(_ context.Context, c call) error {
		if c.op != "flush" {
			return nil
		}
		flushes <- struct{}{}
		return syscall.ENOSPC
	})
	var writes []*iscsitest.PDU
	for i := range uint64(16) {
		writes = append(writes, c.Command(command{CDB: iscsitest.CDB16(0x8a, 0x08, 8*i, 1), Out: filled(1, 512)}))
	}
	c.send(writes...)
	for range writes {
		reply, err := c.Receive()
		check(t, err)
		wantSense(t, reply.Status(), 0x07, 0x2707)
	}
	if len(flushes) > len(writes)/2 {
		t.Errorf("%d flushes for %d writes in one segment", len(flushes), len(writes))
	}
}

func TestDiskErrorsBecomeTheRightSense(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s, data := r.dial(options{}), filled(1, 512)
	fail := func(errno syscall.Errno) { d.failWith(fmt.Errorf("the store: %w", errno)) }
	fail(syscall.ENOSPC)
	wantSense(t, s.WriteAt(r.ctx, data, 0), 0x07, 0x2707)
	fail(syscall.EROFS)
	wantSense(t, s.WriteAt(r.ctx, data, 0), 0x07, 0x2700)
	fail(syscall.EBADMSG)
	wantSense(t, s.ReadAt(r.ctx, data, 0), 0x03, 0x1100)
	wantSense(t, r.try(s, command{CDB: iscsitest.CDB16(0x8f, 0, 0, 8)}), 0x03, 0x1100)
	fail(syscall.EIO)
	wantSense(t, s.Flush(r.ctx), 0x03, 0x0c00)
	fail(syscall.ETIMEDOUT)
	wantStatus(t, s.WriteAt(r.ctx, data, 0), 0x08)
	d.setHook(nil)
	check(t, s.WriteAt(r.ctx, data, 0))
	if n := r.Stats().CommandErrors; n != 6 {
		t.Errorf("CommandErrors is %d, want 6", n)
	}
}

func TestADiskThatHasMovedGetsNoAnswer(t *testing.T) {
	for _, errno := range []syscall.Errno{syscall.ESTALE, syscall.ESHUTDOWN} {
		d := newDisk()
		r := start(t, serving(targetName, d))
		d.failWith(errno)
		for _, c := range []command{write16(0, filled(1, 512)), read16(0, 512), {CDB: iscsitest.CDB16(0x91, 0, 0, 0)}} {
			if err := r.try(r.dial(options{}), c); !errors.Is(err, iscsitest.ErrDisconnected) {
				t.Errorf("opcode %#x with %v: %v, want a dropped connection", c.CDB[0], errno, err)
			}
		}
	}
}

func TestAResumedSessionCannotWriteUntilItReadsTheCapacity(t *testing.T) {
	bothSpeeds(t, func(t *testing.T, d *testDisk) {
		r := start(t, serving(targetName, d))
		data, resuming := filled(1, 512), options{Resume: true, ISID: 1}
		s := r.dial(resuming)
		check(t, s.WriteAt(r.ctx, filled(0, 512), 0)) // nothing was dropped

		d.dropped.Store(true)
		check(t, r.dial(options{}).WriteAt(r.ctx, data, 512)) // attaching afresh does not help another initiator
		for range 2 {
			wantSense(t, s.WriteAt(r.ctx, data, 0), 0x03, 0x0c00)
			wantSense(t, s.Flush(r.ctx), 0x03, 0x0c00)
			wantSense(t, s.Unmap(r.ctx, 0, 4096), 0x03, 0x0c00)
			r.wantData(s, 0, append(filled(0, 512), data...))
			s = r.dial(resuming)
		}
		_, err := s.ReadCapacity(r.ctx)
		check(t, errors.Join(err, s.WriteAt(r.ctx, data, 0), s.Flush(r.ctx)))
		check(t, r.dial(resuming).WriteAt(r.ctx, data, 0)) // a later reconnection has lost nothing
	})
}

func TestSequentialWritesReachTheDiskInOrder(t *testing.T) {
	d := newDisk()
	c := start(t, serving(targetName, d)).raw(options{})
	d.setHook(func(_ context.Context, c call) error {
		time.Sleep(time.Duration(3-c.off/4096%4) * time.Millisecond)
		return nil
	})
	var writes []*iscsitest.PDU
	var want []call
	for i := range int64(32) {
		writes, want = append(writes, c.Command(write16(uint64(8*i), filled(1, 4096)))), append(want, call{"write", 4096 * i})
	}
	c.send(writes...)
	for _, w := range writes {
		check(t, c.expect(iscsitest.OpResponse, w).Status())
	}
	if got := d.takeCalls(); !slices.Equal(got, want) {
		t.Errorf("the disk got %v", got)
	}
}

func TestSequentialWritesOverlapOnADiskWithNoCache(t *testing.T) {
	d := newDisk()
	d.durable.Store(true)
	c := start(t, serving(targetName, d)).raw(options{})
	stalled, _ := d.stall(t, "write", 1)
	c.send(c.Command(write16(0, filled(1, 512))))
	stalled()
	check(t, c.ask(c.Command(write16(1, filled(1, 512)))).Status())
}

func TestTaskAttributesOrderCommands(t *testing.T) {
	const simple, ordered, headOfQueue, aca = 1, 2, 3, 4
	d := newDisk()
	c := start(t, serving(targetName, d)).raw(options{})
	with := func(attribute byte, cmd command) *iscsitest.PDU {
		p := c.Command(cmd)
		p.Header[1] = p.Header[1]&^7 | attribute
		return p
	}
	stalled, release := d.stall(t, "write", 1)
	tasks := []*iscsitest.PDU{with(simple, write16(0, filled(1, 512))), with(ordered, write16(80, filled(1, 512))), with(simple, testUnitReady)}
	c.send(tasks...)
	stalled()
	urgent := with(headOfQueue, testUnitReady)
	c.send(urgent)
	check(t, c.expect(iscsitest.OpResponse, urgent).Status())
	time.Sleep(moment)
	c.sync()
	release()
	for _, task := range tasks {
		check(t, c.expect(iscsitest.OpResponse, task).Status())
	}
	wantSense(t, c.ask(with(aca, testUnitReady)).Status(), 0x05, 0x4900)
}

func TestResidualsTellWhatWasNotMoved(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	s := r.dial(options{})
	for _, c := range []struct {
		command
		data, residual int
	}{
		{command{CDB: read16(0, 1024).CDB, In: 600}, 600, -424},
		{command{CDB: read16(0, 1024).CDB, In: 4096}, 1024, 3072},
		{command{CDB: read16(0, 1024).CDB}, 0, -1024},
		{command{CDB: write16(0, filled(0, 512)).CDB, Out: filled(1, 1024)}, 0, 512},
		{command{CDB: write16(2, filled(0, 1024)).CDB, Out: filled(2, 512)}, 0, -512},
	} {
		result, err := s.Do(r.ctx, c.command)
		if err != nil || len(result.Data) != c.data || result.Residual != c.residual {
			t.Errorf("% x: %d bytes, residual %d, %v; want %d and %d", c.CDB, len(result.Data), result.Residual, err, c.data, c.residual)
		}
	}
	r.wantData(s, 0, slices.Concat(filled(1, 512), filled(0, 512), filled(2, 512), filled(0, 512)))
}
