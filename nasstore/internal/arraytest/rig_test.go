package arraytest

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/nasstore/internal/array"
	"github.com/hdfslun/hdfslun/store/storetest"
)

const (
	members   = 3
	diskSize  = 2 << 20
	chunkSize = 64 << 10
)

var must, want = storetest.Must, storetest.Want

// site is three filers, the gateways that use them, and what their one LUN must contain.
type site struct {
	*testing.T
	rng      *rand.Rand
	filers   [members]*memstore.Servers
	gateways []*gateway
	outage   [members]func(*memstore.Client) // what a new connection to a filer meets
	model    []byte
}

type gateway struct {
	*lun.LUN
	wires [members]*memstore.Client
	array *array.Array
	pool  *lun.Pool
}

// eachMember runs a test on a fake clock, with each member in turn as its victim and a first gateway serving.
func eachMember(t *testing.T, test func(s *site, g *gateway, victim int)) {
	rng := testseed.Rand(t)
	for victim := range members {
		synctest.Test(t, func(t *testing.T) {
			s := &site{T: t, rng: rng, model: make([]byte, diskSize)}
			for i := range s.filers {
				s.filers[i] = memstore.New(rng.Uint64())
				s.filers[i].SetCapacity(32 << 20) // which keeps the reserve small
			}
			defer s.shutDown()
			g := s.connect()
			_, err := g.pool.Create(t.Context(), "disk", lun.Spec{Size: diskSize, ChunkSize: chunkSize})
			must(t, err)
			test(s, s.serve(g), victim)
		})
	}
}

func (s *site) shutDown() {
	for _, g := range s.gateways {
		g.burn()
		_ = g.pool.Close()
		must(s, g.array.Close())
	}
	time.Sleep(time.Hour)
}

func (s *site) connect() *gateway {
	s.Helper()
	g := &gateway{}
	var mounts []array.Mount
	for _, i := range s.rng.Perm(members) {
		g.wires[i] = s.filers[i].Client(s.rng.Uint64())
		g.wires[i].SetPlan(memstore.Plan{Delay: 0.2, MaxDelay: 5 * time.Millisecond})
		if s.outage[i] != nil {
			s.outage[i](g.wires[i])
		}
		mounts = append(mounts, array.Mount{Path: fmt.Sprint("/mnt/", i), Tree: g.wires[i]})
	}
	var err error
	g.array, err = array.Open(s.Context(), mounts, array.Options{Create: true})
	must(s, err)
	g.pool, err = lun.NewPool(g.array, lun.PoolOptions{StateDir: s.TempDir()})
	must(s, err)
	s.gateways = append(s.gateways, g)
	return g
}

func (s *site) serve(g *gateway) *gateway {
	s.Helper()
	var err error
	g.LUN, err = g.pool.Open(s.Context(), "disk", lun.Options{Takeover: true})
	must(s, err)
	return g
}

// burn ends a gateway at once. Nobody uses its state directory again.
func (g *gateway) burn() {
	for _, wire := range g.wires {
		wire.Kill()
	}
	if g.LUN != nil {
		g.Abandon()
	}
}

func (s *site) fail(filer int, outage func(*memstore.Client)) {
	s.outage[filer] = outage
	for _, g := range s.gateways {
		outage(g.wires[filer])
	}
}

func (s *site) restore(filer int) {
	s.fail(filer, (*memstore.Client).Reconnect)
	s.fail(filer, (*memstore.Client).Thaw)
}

// work writes, unmaps, flushes and merges at random, within a simulated time that only a stall would exceed.
func (s *site) work(g *gateway) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), 2*time.Minute)
	defer cancel()
	for step := range 40 {
		size := 1 + s.rng.IntN([]int{8192, 3 * chunkSize}[step%2])
		off := s.rng.IntN(diskSize - size)
		part := s.model[off : off+size]
		switch action := s.rng.IntN(10); action {
		case 0:
			clear(part)
			must(s, g.Unmap(ctx, int64(off), int64(size)))
		case 1, 2, 3:
			must(s, g.Flush(ctx))
		default:
			copy(part, storetest.Pattern(byte(s.rng.Uint32()), size))
			must(s, g.WriteAt(ctx, part, int64(off)))
		}
		if step == 20 {
			must(s, g.Compact(ctx))
		}
	}
	must(s, g.Flush(ctx))
	s.verify(g)
}

func (s *site) verify(g *gateway) {
	s.Helper()
	ctx, cancel := context.WithTimeout(s.Context(), 2*time.Minute)
	defer cancel()
	got := make([]byte, diskSize)
	if must(s, g.ReadAt(ctx, got, 0)); !bytes.Equal(got, s.model) {
		s.Fatal("the LUN does not hold what was flushed")
	}
}

// repair does what "check --read-data --repair" does, and demands that all is well afterwards.
func (s *site) repair(g *gateway) array.RepairReport {
	s.Helper()
	repaired, err := g.array.Repair(s.Context(), array.RepairOptions{ReadData: true})
	must(s, err)
	checked, err := g.pool.Check(s.Context(), lun.CheckOptions{ReadData: true, Repair: true})
	must(s, err)
	if len(repaired.Problems) > 0 || !checked.Healthy() {
		s.Fatalf("the repair gave %+v, and the check %+v", repaired, checked)
	}
	return repaired
}

func (s *site) deleteAll(g *gateway) {
	s.Helper()
	must(s, g.Close(s.Context()))
	must(s, g.pool.Delete(s.Context(), "disk"))
}

func (s *site) wantOnlyMarkers() {
	s.Helper()
	var left []string
	for _, filer := range s.filers {
		left = slices.Concat(left, storetest.Walk(s, filer.Client(0), ""))
	}
	if len(left) != members {
		s.Fatalf("the members hold %q", left)
	}
}
