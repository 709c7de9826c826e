package lun

import (
	"context"
	"errors"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/gc"
)

// Each test here has one piece of work overlap another, on one gateway or on several.

func TestOldRingDoesNotUndoAnUnmapThatFoundNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.gateway()
		r.write(first.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		first.kill()

		l := r.gateway().open("a", Options{})
		r.ok(errors.Join(l.Unmap(ctx, 0, BlockSize), l.Flush(ctx), l.Close(ctx)))
		r.expect(r.gatewayOn(first.machine, 0).open("a", Options{}), 0, make([]byte, BlockSize))
	})
}

func TestGrowingElsewhereKeepsAKilledDaemonsWrites(t *testing.T) {
	withRig(t, func(r *rig) {
		first := r.gateway()
		want := r.write(first.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		first.kill()

		l := r.gateway().open("a", Options{})
		r.ok(errors.Join(l.Resize(ctx, 2*mib), l.Close(ctx)))
		r.expect(r.gatewayOn(first.machine, 0).open("a", Options{}), 0, want)
	})
}

func TestInheritedFileStaysWhileItIsRead(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		parent := g.create(Spec{Size: mib}, Options{})
		want := r.store(parent, 0, chunk)
		_, err := parent.Snapshot(ctx, "s")
		r.ok(errors.Join(err, parent.Close(ctx)))
		_, err = g.Clone(ctx, "a", "s", "b")
		r.ok(errors.Join(err, g.Delete(ctx, "a")))

		// An upload of most of the chunk needs the rest from the inherited file, which a merge meanwhile replaces.
		l := g.open("b", Options{})
		copy(want, r.store(l, 0, BlockSize))
		merge := g.hold(memstore.OpClose, ".chunk")
		compacted := inBackground(func() error { return l.Compact(ctx) })
		merge.await(r)
		upload := g.hold(memstore.OpRead, ".chunk")
		copy(want, r.write(l, 0, chunk-BlockSize))
		upload.await(r)
		merge.open()
		time.Sleep(2 * gc.SweepEvery)
		upload.open()
		r.ok(errors.Join(compacted(), l.Flush(ctx)))
		r.expect(l, 0, want)
	})
}

func TestUnmapUpToTheEndSparesWhatGrowingAdds(t *testing.T) {
	withRig(t, func(r *rig) {
		const size = chunk / 2
		g := r.gateway()
		l := g.create(Spec{Size: size}, Options{})
		r.store(l, 0, size)
		held := g.hold(memstore.OpRead, "")
		unmapped := inBackground(func() error { return l.Unmap(ctx, sector, size-sector) })
		held.await(r)
		want := r.noise(BlockSize)
		written := inBackground(func() error { return errors.Join(l.Resize(ctx, chunk), l.WriteAt(ctx, want, size)) })
		time.Sleep(100 * time.Millisecond)
		held.open()
		r.ok(errors.Join(unmapped(), written()))
		r.expect(l, size, want)
	})
}

func TestShrinkThatFailsAndThenTakesEffectRefusesWritesBeyond(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		g.client.CutOff()
		if l.Resize(ctx, mib/2) == nil {
			r.Fatal("it shrank without the store")
		}
		g.client.Reconnect()
		r.store(l, 0, BlockSize) // a new log, which changes the head
		size := l.Size()
		want := r.store(l, size-BlockSize, BlockSize)
		r.expect(r.afterLoss(g), size-BlockSize, want)
	})
}

func TestCommandGivesUpBehindWorkThatNeverDoes(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{WriteThrough: true, StallLimit: time.Minute})
		synctest.Wait()
		g.client.SetHook(func(op memstore.Op) memstore.Fate {
			if op.Kind == memstore.OpRename {
				return memstore.Fail
			}
			return memstore.ByPlan
		})
		r.fails(l.WriteAt(ctx, r.noise(BlockSize), 0), ErrStalled) // naming its log holds the head
		hour, cancel := context.WithTimeout(ctx, time.Hour)
		defer cancel()
		r.fails(l.SaveReservations(hour, []byte("key")), ErrStalled)
	})
}

func TestUnmapThatWaitsForTheIndexHurriesTheCleaner(t *testing.T) {
	withRig(t, func(r *rig) {
		const chunkSize, chunks = 16 * mib, 48
		r.tuning.LeastBudget, r.tuning.LogSize, r.tuning.CheckpointEvery = 8*mib, mib, 8*mib
		l := r.gateway().create(Spec{Size: 1 << 40, ChunkSize: chunkSize}, Options{LogSize: 8 * mib, IndexSize: mib, StallLimit: time.Minute})
		for i := range int64(chunks) {
			r.write(l, i*chunkSize, BlockSize)
		}
		r.ok(l.Compact(ctx))
		for i, begun := int64(0), false; !begun; i++ { // until a round waits to be needed
			r.store(l, (chunks+i%16)*chunkSize+i/16*16*kib, 16*kib)
			synctest.Wait()
			begun = l.writer.cleaner.Cleaning()
			if i > 1024 {
				r.Fatal("no round waits")
			}
		}
		for i := range int64(chunks) {
			r.ok(errors.Join(l.Unmap(ctx, i*chunkSize, chunkSize-BlockSize), l.Flush(ctx)))
		}
	})
}

func TestSmallestIndexHoldsUpNoUnmap(t *testing.T) {
	withRig(t, func(r *rig) {
		r.tuning.LeastBudget = 8 * mib
		l := r.gateway().create(Spec{Size: 16 * mib}, Options{IndexSize: mib, StallLimit: time.Minute})
		for i := range int64(256) { // its array grows through many sizes
			r.write(l, 2*i*BlockSize, BlockSize)
		}
		r.ok(errors.Join(l.Flush(ctx), l.Unmap(ctx, 0, BlockSize)))
	})
}

func TestDeletingGoesOnWhileTheHeadKeepsChanging(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: 4 * mib}, Options{})
		r.store(l, 0, 4*mib)
		g.client.SetPlan(memstore.Plan{Latency: 10 * time.Millisecond})
		r.ok(l.Unmap(ctx, 0, 4*mib))
		for range 100 { // as new logs do under load
			r.ok(l.SaveReservations(ctx, nil))
			time.Sleep(200 * time.Millisecond)
		}
		if left := len(r.files(format.KindChunk)); left > 0 {
			r.Fatalf("%d files are left", left)
		}
	})
}
