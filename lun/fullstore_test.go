package lun

import (
	"errors"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/compact"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/gc"
)

// fill writes from off on until the store refuses, and returns what it took.
func (r *rig) fill(l *LUN, off int64) (written []byte) {
	r.Helper()
	for {
		p := r.noise(chunk)
		err := l.WriteAt(ctx, p, off+int64(len(written)))
		if errors.Is(err, ErrFull) {
			return written
		}
		r.ok(errors.Join(err, l.Flush(ctx)))
		written = append(written, p...)
	}
}

func TestUnmapsOfTheSameSizeEachFreeTheirSpace(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.gateway().create(Spec{Size: mib}, Options{})
		r.store(l, 0, 3*chunk)
		for i := range int64(3) {
			before := r.used()
			r.ok(l.Unmap(ctx, i*chunk, chunk-BlockSize))
			time.Sleep(10 * time.Second)
			if freed := before - r.used(); freed < chunk/2 {
				r.Fatalf("unmap %d freed %d bytes", i, freed)
			}
		}
	})
}

func TestTrickleOfWritesDoesNotHoldUpTheFreeingOfSpace(t *testing.T) {
	withRig(t, func(r *rig) {
		const size, logSize = 64 * mib, 16 * mib
		r.tuning.LogSize, r.tuning.CheckpointEvery = mib, 4*mib
		l := r.gateway().create(Spec{Size: size}, Options{LogSize: logSize})
		r.store(l, 0, size)
		scatter := func() { r.store(l, chunk+r.rng.Int64N((size-chunk)/BlockSize)*BlockSize, BlockSize) }
		for l.Stats().LogBytes < logSize*77/100 { // a round has been planned, and is not needed yet
			scatter()
		}
		r.ok(l.Unmap(ctx, 0, chunk-BlockSize))
		for range 2 * compact.TidyEvery / (budget.IdleTime * 9 / 10) {
			scatter()
			time.Sleep(budget.IdleTime * 9 / 10)
		}
		r.ok(l.extents.Read(func(st *extents.State) {
			if blocks := st.Entry(0).Blocks; blocks != 1 {
				r.Errorf("the unmapped chunk's file still has %d blocks", blocks)
			}
		}))
	})
}

func TestFullStoreFreesWhatWasUnmappedOnceItsSnapshotGoes(t *testing.T) {
	withRig(t, func(r *rig) {
		r.servers.SetCapacity(4 * mib)
		l := r.gateway().create(Spec{Size: 64 * mib}, Options{})
		size := int64(len(r.fill(l, 0)))
		_, err := l.Snapshot(ctx, "s")
		r.ok(err)
		for off := int64(0); off < size; off += chunk {
			r.ok(l.Unmap(ctx, off, chunk/2))
		}
		time.Sleep(10 * time.Second)
		r.ok(l.DeleteSnapshot(ctx, "s"))
		time.Sleep(10 * time.Second)
		r.store(l, 0, chunk)
	})
}

func TestFullStoreSoonFreesWhatADeletedCloneHeld(t *testing.T) {
	withRig(t, func(r *rig) {
		r.servers.SetCapacity(4 * mib)
		g := r.gateway()
		l := g.create(Spec{Size: 64 * mib}, Options{})
		r.store(l, 0, 2*mib)
		_, err := l.Snapshot(ctx, "s")
		r.ok(err)
		_, err = g.Clone(ctx, "a", "s", "b")
		r.ok(errors.Join(err, l.DeleteSnapshot(ctx, "s"), l.Unmap(ctx, 0, 2*mib)))
		time.Sleep(gc.SweepEvery)
		r.fill(l, 0)
		r.ok(g.Delete(ctx, "b"))
		time.Sleep(20 * time.Second)
		r.store(l, 0, chunk)
	})
}

func TestFullStoreDrainsSmallWritesWithNoLog(t *testing.T) {
	withRig(t, func(r *rig) {
		const size, chunkSize = 8 * mib, 512 * kib
		g := r.gateway()
		l := g.create(Spec{Size: size, ChunkSize: chunkSize}, Options{})
		want := r.store(l, 0, size)
		r.ok(errors.Join(l.Compact(ctx), l.Close(ctx)))
		l = g.open("a", Options{LogSize: NoLog})
		r.servers.SetCapacity(r.servers.Used())

		// Each write asks for a whole chunk's room, and the reserve has enough for one.
		g.client.SetPlan(memstore.Plan{Latency: time.Millisecond})
		var writes []func() error
		for off := int64(chunkSize); off < 9*chunkSize; off += chunkSize {
			p := r.noise(BlockSize)
			writes = append(writes, inBackground(func() error {
				err := l.WriteAt(ctx, p, off)
				if err == nil {
					copy(want[off:], p)
				}
				return err
			}))
		}
		for _, written := range writes {
			r.ok(written())
		}
		clear(want[:chunkSize])
		r.ok(l.Unmap(ctx, 0, chunkSize))
		r.expect(r.afterLoss(g), 0, want)
	})
}
