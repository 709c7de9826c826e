package lun

import (
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/gc"
)

const manySnapshots = 60

// withManySnapshots gives a test a closed LUN whose snapshots lie on both sides of merges, checkpoints and a rollback.
func withManySnapshots(t *testing.T, test func(*rig, *gateway)) {
	t.Helper()
	withRig(t, func(r *rig) {
		r.tuning.CheckpointEvery = 4 * mib
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		for i := range manySnapshots {
			r.store(l, r.rng.Int64N(200)*BlockSize, BlockSize<<r.rng.IntN(5))
			r.snapshot(l, fmt.Sprint("s", i))
			if i%20 == 10 {
				r.ok(l.Compact(ctx))
			} else if i == 40 {
				r.ok(l.Close(ctx))
				r.ok(g.Rollback(ctx, "a", "s35"))
				l = g.open("a", Options{})
			}
		}
		r.ok(l.Close(ctx))
		test(r, g.restart())
	})
}

// countLogReads counts a gateway's reads of log files from now on, each of which takes a while.
func (g *gateway) countLogReads() *atomic.Int64 {
	reads := new(atomic.Int64)
	g.client.SetHook(func(op memstore.Op) memstore.Fate {
		if op.Kind == memstore.OpRead && strings.HasSuffix(op.Name, string(format.KindLog)) {
			reads.Add(1)
			time.Sleep(5 * time.Millisecond)
		}
		return memstore.ByPlan
	})
	return reads
}

func TestSnapshotsReadInTurnHaveTheFilesThatEachHasAlone(t *testing.T) {
	withManySnapshots(t, func(r *rig, g *gateway) {
		e, err := g.store.LookUp(ctx, "a")
		r.ok(err)
		e, _, err = g.store.WithSnapshots(ctx, e)
		r.ok(err)
		read := func(roots *gc.Roots, s format.Snapshot) extents.FileSet {
			set, err := roots.Files(ctx, newID(), e.Shape, s.Root)
			r.ok(err)
			return set
		}
		other := r.gateway()
		inTurn, reads := g.roots(), g.countLogReads()
		defer inTurn.Close()
		for _, s := range e.Snapshots {
			alone := other.roots()
			if got, want := read(inTurn, s), read(alone, s); !slices.Equal(got, want) {
				r.Fatalf("snapshot %s has the files %v, not %v", s.Name, got, want)
			}
			alone.Close()
		}
		if reads.Load() > 2*manySnapshots {
			r.Fatalf("%d snapshots took %d reads of logs", manySnapshots, reads.Load())
		}
	})
}

func TestSweepOfSnapshotsGivesWayToRequestsButNotToACommand(t *testing.T) {
	withManySnapshots(t, func(r *rig, g *gateway) {
		l := g.open("a", Options{})
		reads := g.countLogReads()
		var stop atomic.Bool
		reader := inBackground(func() (err error) {
			for ; !stop.Load() && err == nil; time.Sleep(time.Millisecond) {
				err = l.ReadAt(ctx, make([]byte, BlockSize), mib-BlockSize)
			}
			return err
		})
		time.Sleep(3 * time.Second)
		early, began := reads.Load(), time.Now()
		r.ok(l.DeleteSnapshot(ctx, "s0"))
		took := time.Since(began)
		stop.Store(true)
		if r.ok(reader()); early == 0 || early > manySnapshots/2 || took > 2*time.Second {
			r.Fatalf("the sweep read %d logs beside requests, and a command waited %v for it", early, took)
		}
	})
}
