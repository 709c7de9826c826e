package lun

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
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

func TestGatewaysThatFillOneStoreFlushAllThatTheyAcknowledged(t *testing.T) {
	seed := testseed.Get(t)
	for round := range uint64(4) {
		withSeededRig(t, seed+round, func(r *rig) {
			r.servers.SetCapacity(12 * mib)
			var luns []*LUN
			for i := range 6 {
				g, name := r.gateway(), fmt.Sprint("d", i)
				g.client.SetPlan(memstore.Plan{Latency: time.Duration(1+r.rng.IntN(20)) * time.Millisecond})
				_, err := g.Create(ctx, name, Spec{Size: 1 << 30, ChunkSize: 128 * kib})
				r.ok(err)
				luns = append(luns, g.open(name, Options{}))
			}
			time.Sleep(5 * time.Second)
			var results []func() error
			for _, l := range luns {
				p := r.noise(16 * kib)
				results = append(results, inBackground(func() (err error) {
					for off := int64(0); err == nil; off += 128 * kib {
						err = l.WriteAt(ctx, p, off)
					}
					if !errors.Is(err, ErrFull) {
						return err
					}
					return errors.Join(l.Flush(ctx), l.Unmap(ctx, 0, BlockSize), l.Flush(ctx))
				}))
			}
			var err error
			for _, result := range results {
				err = errors.Join(err, result())
			}
			if r.ok(err); r.used() < 7*mib {
				r.Fatalf("only %d bytes fitted", r.used())
			}
		})
	}
}

func TestUnmapIsRecordedAfterAnotherTenantTookTheReservesRoom(t *testing.T) {
	for name, free := range map[string]func(*gateway, *LUN) error{
		"unmap":  func(_ *gateway, l *LUN) error { return errors.Join(l.Unmap(ctx, 0, 2*mib), l.Flush(ctx)) },
		"delete": func(g *gateway, _ *LUN) error { return g.Delete(ctx, "b") },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				r.servers.SetCapacity(8 * mib)
				g := r.gateway()
				_, err := g.Import(ctx, "b", Spec{Size: 2 * mib, ChunkSize: chunk}, func(l *LUN) error { return l.WriteAt(ctx, r.noise(2*mib), 0) })
				r.ok(err)
				l := g.create(Spec{Size: 64 * mib}, Options{})
				r.fill(l, 0)
				time.Sleep(2 * time.Minute) // the log is closed, so none has room to spare
				r.servers.SetCapacity(r.servers.Used())
				time.Sleep(time.Minute)
				r.ok(free(g, l))
				time.Sleep(10 * time.Second)
				r.store(l, 0, chunk)
			})
		})
	}
}

func TestRoomIsKeptFreeForOthers(t *testing.T) {
	for _, opt := range []PoolOptions{{KeepFree: 4 * mib}, {KeepFreeShare: 0.5}} {
		withRig(t, func(r *rig) {
			r.servers.SetCapacity(8 * mib)
			g := r.gateway()
			g.Pool = newPool(g.store.Store, opt, g.machine, &r.tuning)
			g.client.SetPlan(memstore.Plan{Latency: 20 * time.Millisecond})
			l := g.create(Spec{}, Options{})
			if l.Size() > 3*mib {
				r.Fatalf("a LUN with no size got %d bytes", l.Size())
			}
			r.ok(l.Resize(ctx, 64*mib))
			size := int64(len(r.fill(l, 0)))
			if used := r.servers.Used(); used < 3*mib || used > 4*mib {
				r.Fatalf("%d bytes are used", used)
			}
			r.ok(l.Unmap(ctx, 0, size/2))
			time.Sleep(10 * time.Second)
			r.store(l, 0, chunk)
		})
	}
}

func TestSpentReserveIsNotFreeRoom(t *testing.T) {
	withRig(t, func(r *rig) {
		r.servers.SetCapacity(4 * mib)
		g := r.gateway()
		r.fill(g.create(Spec{Size: 64 * mib}, Options{}), 0)
		space, err := g.Space(ctx)
		if r.ok(err); space.Free > 64*kib || space.Reserved < 128*kib {
			r.Fatalf("%+v", space)
		}
	})
}
