package target_test

import (
	"errors"
	"runtime"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

func TestAMalformedPeerLosesItsConnectionAndWritesNothing(t *testing.T) {
	d := newDisk()
	d.fast.Store(true)
	cfg := serving(targetName, d)
	cfg.Params = target.Params{FirstBurstLength: 4096, MaxRecvDataSegmentLength: 8192}
	r := start(t, cfg)
	good := r.dial(options{})
	// solicited starts a write of two sectors, and returns a Data-Out for it.
	solicited := func(c raw, offset, length int) []byte {
		w := c.Command(write16(0, filled(1, 1024)))
		w.Data = nil
		return c.Encode(iscsitest.DataOut(w, c.ask(w).Get(iscsitest.AtTransferTag), 0, offset, filled(1, length), true))
	}
	flip := func(b []byte, at int) []byte {
		b[at] ^= 1
		return b
	}
	write := func(c raw) []byte { return c.Encode(c.Command(write16(0, filled(1, 512)))) }
	cases := map[string]func(c raw) []byte{
		"a wrong header digest":   func(c raw) []byte { return flip(write(c), 40) },
		"a wrong data digest":     func(c raw) []byte { return flip(write(c), 100) },
		"the same in a Data-Out":  func(c raw) []byte { return flip(solicited(c, 0, 1024), 100) },
		"too long a segment":      func(c raw) []byte { return c.Encode(c.Request(iscsitest.OpNOPOut, 0x80, filled(1, 8193))) },
		"too much immediate data": func(c raw) []byte { return c.Encode(c.Command(write16(0, filled(1, 8192)))) },
		"a wrong offset":          func(c raw) []byte { return solicited(c, 512, 1024) },
		"too long a burst":        func(c raw) []byte { return solicited(c, 0, 2048) },
		"too short a burst":       func(c raw) []byte { return solicited(c, 0, 512) },
		"a second login":          func(c raw) []byte { return c.Encode(c.LoginRequest(0x87, identity())) },
		"a gap in CmdSN": func(c raw) []byte {
			c.CmdSN++
			return write(c)
		},
		"a tag in use": func(c raw) []byte {
			w := c.Command(write16(0, filled(1, 512)))
			w.Data = nil
			return append(c.Encode(w), c.Encode(c.Command(testUnitReady).Set(iscsitest.AtTag, w.Get(iscsitest.AtTag)))...)
		},
	}
	for name, build := range cases {
		c := r.raw(options{Digests: true})
		_, err := c.Write(build(c))
		check(t, err)
		c.wantDropped()
		if calls := d.takeCalls(); len(calls) > 0 {
			t.Errorf("%s: the disk got %v", name, calls)
		}
	}
	if n := r.Stats().ProtocolErrors; n != int64(len(cases)) {
		t.Errorf("%d protocol errors, want %d", n, len(cases))
	}
	check(t, good.WriteAt(r.ctx, filled(1, 512), 0))
}

func TestAWriteCutShortIsNotCarriedOut(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	c := r.raw(options{})
	_, err := c.Write(c.Encode(c.Command(write16(0, filled(1, 4096))))[:2000])
	check(t, errors.Join(err, c.Close()))
	eventually(t, "the connection is gone", func() bool { return r.Stats().Connections == 0 })
	d.wantCalls(t)
}

func TestLesserMistakesCostOnlyTheirRequest(t *testing.T) {
	d := newDisk()
	c := start(t, serving(targetName, d)).raw(options{})
	if reply := c.ask(c.Request(0x1c|iscsitest.Immediate, 0x80, filled(1, 9))); reply.Opcode() != iscsitest.OpReject || reply.Header[2] != 0x05 {
		t.Errorf("an unknown opcode got % x", reply.Header)
	}
	w := c.Command(write16(0, filled(1, 1024)))
	w.Data = nil
	tag := c.ask(w).Get(iscsitest.AtTransferTag)
	c.send(iscsitest.DataOut(w, tag, 1, 0, filled(1, 512), false))
	c.sync()
	wantSense(t, c.ask(iscsitest.DataOut(w, tag, 0, 512, filled(1, 512), true)).Status(), 0x0b, 0x4705)
	d.wantCalls(t)
}

func TestASlowPeerLosesItsConnectionAndHurtsNoOther(t *testing.T) {
	for name, dawdle := range map[string]func(c raw){
		"sends no data": func(c raw) {
			for range 16 {
				w := c.Command(write16(0, filled(1, 4<<20)))
				w.Data = nil
				c.send(w)
			}
		},
		"stops inside a PDU": func(c raw) {
			_, err := c.Write(c.Encode(c.Command(write16(0, filled(1, 4096))))[:100])
			check(c.t, err)
		},
		"reads no replies": func(c raw) {
			for range 32 {
				c.send(c.Command(read16(0, 4<<20)))
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			bothSpeeds(t, func(t *testing.T, d *testDisk) {
				t.Parallel()
				impatient := serving(targetName, d)
				impatient.Params = target.Params{NOPInterval: -1, NOPTimeout: time.Second}
				r := start(t, impatient, serving(otherName, newDisk()))
				dawdle(r.raw(options{}))
				good := r.dial(options{Target: otherName})
				check(t, good.WriteAt(r.ctx, filled(1, 4<<20), 0))
				if held := r.Stats().CommandMemory; held > 16<<20 {
					t.Errorf("one peer holds %d bytes", held)
				}
				eventually(t, "the peer is dropped", func() bool {
					s := r.Stats()
					return s.Timeouts == 1 && s.Sessions == 1 && s.CommandMemory == 0
				})
			})
		})
	}
}

// fallSilent sends n writes of 1 MiB with none of their data, as a host does that then loses power.
func (r *rig) fallSilent(n int) raw {
	c := r.raw(options{})
	for range n {
		w := c.Command(write16(0, filled(1, 1<<20)))
		w.Data = nil
		c.send(w)
	}
	return c
}

func TestSilentSessionsThatHoldAllTheMemoryDelayNobody(t *testing.T) {
	r := start(t, serving(targetName, newDisk()), serving(otherName, newDisk()))
	for range 4 {
		r.fallSilent(16)
	}
	eventually(t, "the memory is taken", func() bool { return r.Stats().Commands == 4*(1+16) })
	s := r.dial(options{Target: otherName})
	for _, size := range []int{4096, 1 << 20, 4 << 20} {
		check(t, s.WriteAt(r.ctx, filled(2, size), 0))
		r.wantData(s, 0, filled(2, size))
	}
	if stats := r.Stats(); stats.Timeouts != 0 {
		t.Errorf("the other host had to wait until a session was dropped: %+v", stats)
	}
}

func TestSilentSessionsAreDroppedEarlyWhenOthersWaitForTheirMemory(t *testing.T) {
	t.Parallel()
	patient := serving(targetName, newDisk())
	patient.Params = target.Params{NOPInterval: -1, NOPTimeout: time.Hour}
	r := startWith(t, target.Options{CommandMemory: 32 << 20, StallLimit: time.Hour}, patient)
	for _, held := range []int64{8, 12, 13, 14, 15, 16} { // the budget, then the reserve
		r.fallSilent(int(held - r.Stats().CommandMemory>>20))
		eventually(t, "the memory is taken", func() bool { return r.Stats().CommandMemory == held<<20 })
	}
	s := r.dial(options{})
	check(t, s.WriteAt(r.ctx, filled(2, 4096), 0))
	if r.Stats().Timeouts != 0 {
		t.Error("a small write had to wait")
	}
	check(t, s.WriteAt(r.ctx, filled(3, 1<<20), 0))
	r.wantData(s, 0, filled(3, 1<<20))
}

func TestSilentPeersCannotKeepOthersOut(t *testing.T) {
	r := startWith(t, target.Options{MaxLogins: 4, MaxConnections: 6, LoginTimeout: 2 * patience}, serving(targetName, newDisk()))
	oldest := r.connect(options{})
	for range 10 {
		r.connect(options{})
		discovery, err := iscsitest.Login(r.ctx, r.addr, options{})
		check(t, err)
		defer discovery.Close()
	}
	oldest.wantDropped()
	for range 6 {
		r.dial(options{})
	}
	if _, err := r.tryDial(options{}); err == nil || r.Stats().Connections != 6 {
		t.Errorf("a login past the limit: %v; %+v", err, r.Stats())
	}
}

func TestALoginIsBoundedInTimeAndSize(t *testing.T) {
	hasty := startWith(t, target.Options{LoginTimeout: moment}, serving(targetName, newDisk()))
	hasty.connect(options{}).wantDropped()

	r := start(t, serving(targetName, newDisk()))
	for _, part := range [][]byte{filled('a', 8192), nil} {
		c := r.connect(options{})
		sent := 0
		for loginStatus(c.ask(c.LoginRequest(iscsitest.FlagContinue, part))) == 0 {
			if sent += max(len(part), 1024); sent > 64<<10 {
				t.Fatalf("the target takes any number of parts of %d bytes", len(part))
			}
		}
	}
	c := r.raw(options{})
	c.send(c.Request(iscsitest.OpText, iscsitest.FlagContinue, filled('a', 64<<10+1)))
	c.wantDropped()
}

// Together the sessions ask for 1 GiB at once.
func TestManySessionsStayWithinTheMemoryLimit(t *testing.T) {
	const sessions, size = 256, 4 << 20
	d := newDisk()
	r := start(t, serving(targetName, d))
	_, release := d.stall(t, "write", sessions)
	var conns []raw
	var writes []*iscsitest.PDU
	before, data := heapInUse(), filled(1, size)
	for i := range sessions {
		c := r.raw(options{Keys: map[string]string{"MaxBurstLength": "4194304"}})
		w := c.Command(write16(uint64(i%16*size/512), data))
		w.Data = data[:256<<10]
		c.send(w)
		conns, writes = append(conns, c), append(writes, w)
	}
	eventually(t, "every command is taken", func() bool { return r.Stats().Commands == 2*sessions })
	held, heap := r.Stats().CommandMemory, heapInUse()-before
	t.Logf("%d MiB held for commands, %d MiB of heap and stacks", held>>20, heap>>20)
	if held > 128<<20 || heap > 256<<20 {
		t.Error("that is too much")
	}
	release()

	var group errgroup.Group
	var most atomic.Int64
	for i, c := range conns {
		group.Go(func() error {
			r2t, err := c.Receive()
			for offset, number := 256<<10, uint32(0); offset < size && err == nil; offset, number = offset+256<<10, number+1 {
				err = c.Send(iscsitest.DataOut(writes[i], r2t.Get(iscsitest.AtTransferTag), number, offset, data[:256<<10], offset+256<<10 == size))
			}
			if err != nil {
				return err
			}
			most.Store(max(most.Load(), r.Stats().CommandMemory))
			reply, err := c.Receive()
			if err != nil {
				return err
			}
			return reply.Status()
		})
	}
	check(t, group.Wait())
	if most.Load() > 128<<20 {
		t.Errorf("%d bytes were held", most.Load())
	}
	r.wantData(d, diskSize-size, data)
}

func heapInUse() int64 {
	runtime.GC()
	runtime.GC() // the second empties the pools
	var m runtime.MemStats
	runtime.ReadMemStats(&m)
	return int64(m.HeapInuse + m.StackInuse)
}
