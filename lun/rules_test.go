package lun

import (
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// Each test here guards one of the rules in docs/architecture.md.

const chunk = 32 * kib // as gateway.create makes them

// afterLoss opens the LUN on a machine that has never seen it.
func (r *rig) afterLoss(g *gateway) *LUN {
	r.Helper()
	g.kill()
	return r.gateway().open("a", Options{})
}

func TestNewerChangesBeatASlowMerge(t *testing.T) {
	for name, change := range map[string]func(r *rig, l *LUN, want []byte){
		"a logged write": func(r *rig, l *LUN, want []byte) { copy(want[BlockSize:], r.store(l, BlockSize, BlockSize)) },
		"an unmap of a part": func(r *rig, l *LUN, want []byte) {
			clear(want[:2*BlockSize])
			r.ok(errors.Join(l.Unmap(ctx, 0, 2*BlockSize), l.Flush(ctx)))
		},
		"an unmap of the chunk": func(r *rig, l *LUN, want []byte) {
			clear(want)
			r.ok(errors.Join(l.Unmap(ctx, 0, chunk), l.Flush(ctx)))
		},
	} {
		for _, hasFile := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				withRig(t, func(r *rig) {
					g := r.gateway()
					l, want := g.create(Spec{Size: mib}, Options{}), make([]byte, chunk)
					if hasFile {
						want = r.store(l, 0, chunk)
					}
					copy(want[BlockSize:], r.store(l, BlockSize, 2*BlockSize))
					held := g.hold(memstore.OpClose, ".chunk")
					compacted := inBackground(func() error { return l.Compact(ctx) })
					held.await(r)
					change(r, l, want)
					held.open()
					r.ok(compacted())
					r.expect(l, 0, want)
					r.expect(r.afterLoss(g), 0, want)
				})
			})
		}
	}
}

func TestNewerChunkFileBeatsASlowMerge(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, chunk)
		r.store(l, 0, BlockSize)
		held := g.hold(memstore.OpClose, ".chunk")
		compacted := inBackground(func() error { return l.Compact(ctx) })
		held.await(r)
		g.client.SetHook(nil)
		want := r.store(l, 0, chunk)
		copy(want, r.store(l, 0, BlockSize)) // so that the merge finds its row in the index, only changed
		held.open()
		r.ok(compacted())
		r.expect(l, 0, want)
	})
}

func TestNewerChangesBeatASlowUpload(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		held := g.hold(memstore.OpClose, ".chunk")
		want := r.write(l, 0, chunk)
		held.await(r)
		copy(want, r.write(l, 0, BlockSize))
		clear(want[BlockSize : 2*BlockSize])
		r.ok(l.Unmap(ctx, BlockSize, BlockSize))
		flushed := inBackground(func() error { return l.Flush(ctx) })
		time.Sleep(3 * time.Second)
		held.open()
		r.ok(flushed())
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestUploadDoesNotOvertakeAnUnmapAmongItsWrites(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.write(l, 0, 2*BlockSize)
		r.ok(l.Unmap(ctx, BlockSize, BlockSize))
		want := r.store(l, 0, chunk)
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestNewerWriteBeatsASlowReappend(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, BlockSize)
		for range 8 { // the log is mostly dead, so a pause has block 0 appended again
			r.store(l, chunk, BlockSize)
		}
		held := g.hold(memstore.OpRead, ".log")
		held.await(r)
		want := r.store(l, 0, BlockSize)
		held.open()
		time.Sleep(5 * time.Second)
		r.expect(l, 0, want)
	})
}

func TestStagedWritesOutliveKillsDuringRecovery(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := append(r.store(l, 0, BlockSize), r.write(l, BlockSize, BlockSize)...)
		for calls := int64(1); ; calls++ {
			g = g.restart()
			g.dieAfter(calls)
			began := time.Now()
			l, err := g.Open(g.alive, "a", Options{})
			if err != nil {
				continue
			}
			g.stops = append(g.stops, l.Abandon)
			if g.client.SetHook(nil); g.client.Dead() {
				continue
			}
			if waited := time.Since(began); waited > 100*time.Millisecond || l.MayHaveDroppedWrites() {
				r.Fatalf("the start took %v; may have dropped writes: %t", waited, l.MayHaveDroppedWrites())
			}
			r.expect(l, 0, want)
			return
		}
	})
}

func TestOldRingIsReplayedOnlyIfNobodyWroteSince(t *testing.T) {
	for _, othersWrite := range []bool{false, true} {
		withRig(t, func(r *rig) {
			first := r.gateway()
			want := r.write(first.create(Spec{Size: mib}, Options{}), 0, BlockSize)
			first.kill()

			second := r.gateway()
			l := second.open("a", Options{})
			if othersWrite { // and dies before the store has it, so that only the epoch tells the rings apart
				r.write(l, chunk, BlockSize)
				want = make([]byte, BlockSize)
			}
			second.kill()
			r.expect(r.gatewayOn(first.machine, 0).open("a", Options{}), 0, want)
		})
	}
}

func TestHalfARingDoesNotUndoAChunkFile(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.write(l, 0, chunk/2)
		r.write(l, 4*chunk, chunk/2) // a stream that never fills its chunk, and holds up the log
		r.write(l, 0, chunk/2)
		want := append(r.write(l, 0, chunk/2), r.write(l, chunk/2, chunk/2)...)
		synctest.Wait()
		if m := l.extents.Halted().Marks; m.Highest <= m.Complete {
			r.Fatalf("the chunk file is not ahead of the log: %+v", m)
		}
		g.kill()
		for _, mem := range g.machine.rings {
			at := strings.Index(string(mem), string(want[:64]))
			mem[at] ^= 1
		}
		l = r.gatewayOn(g.machine, 0).open("a", Options{})
		if r.expect(l, 0, want); !l.MayHaveDroppedWrites() {
			r.Fatal("the ring was dropped in silence")
		}
	})
}

func TestOldFileStaysUntilItsReplacementIsSynced(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := r.store(l, 0, chunk)
		held := g.hold(memstore.OpSync, ".log")
		r.write(l, 0, chunk)
		held.await(r)
		time.Sleep(10 * time.Second)
		g.client.Kill()
		r.servers.SetLoss(memstore.LoseAll)
		r.servers.PowerCut()
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestFileStaysWhileItIsRead(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, chunk)
		held := g.hold(memstore.OpRead, ".chunk")
		read := inBackground(func() error { return l.ReadAt(ctx, make([]byte, chunk), 0) })
		held.await(r)
		r.store(l, 0, chunk)
		time.Sleep(5 * time.Second)
		if files := r.files(format.KindChunk); len(files) != 2 {
			r.Fatalf("during the read, the chunk has files %v", files)
		}
		held.open()
		r.ok(read())
		time.Sleep(5 * time.Second)
		if files := r.files(format.KindChunk); len(files) != 1 {
			r.Fatalf("after the read, the chunk has files %v", files)
		}
	})
}

func TestBadLogIsNeverTheEnd(t *testing.T) {
	zero := func(r *rig, f memstore.File, from, to int64) {
		p := make([]byte, to-from)
		r.ok(r.servers.Client(0).ReadAt(ctx, f.Name, p, from, nil))
		for bit := range int64(8 * len(p)) {
			if p[bit/8]>>(bit%8)&1 == 1 {
				r.ok(r.servers.FlipBit(f.Name, 8*from+bit))
			}
		}
	}
	for name, harm := range map[string]func(*rig, memstore.File){
		"missing":               func(r *rig, f memstore.File) { r.ok(r.servers.Delete(f.Name)) },
		"a sector of zeros":     func(r *rig, f memstore.File) { zero(r, f, 512, 1024) },
		"its last header wrong": func(r *rig, f memstore.File) { zero(r, f, f.Size-4608, f.Size-4608+format.HeaderSize) },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				g := r.gateway()
				l := g.create(Spec{Size: mib}, Options{})
				for i := range int64(3) {
					r.store(l, 2*i*BlockSize, BlockSize)
				}
				g.kill()
				harm(r, r.files(format.KindLog)[0])
				_, err := r.gateway().tryOpen("a", Options{})
				r.fails(err, ErrDamaged)
			})
		})
	}
}

func TestLogWhoseLengthIsUnknownIsNotEmpty(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		want := r.store(g.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		g.kill()
		next, until := r.gateway(), time.Now().Add(15*time.Second)
		next.client.SetHook(func(op memstore.Op) memstore.Fate {
			if op.Kind == memstore.OpLength && strings.HasSuffix(op.Name, ".log") && time.Now().Before(until) {
				return memstore.Fail
			}
			return memstore.ByPlan
		})
		r.expect(next.open("a", Options{}), 0, want)
	})
}

func TestUnsyncedEndOfTheLogIsCopiedBeforeItIsServed(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := r.write(l, 0, BlockSize)
		held := g.hold(memstore.OpSync, ".log")
		held.await(r)
		g.kill()
		r.servers.SetLoss(memstore.LoseAll)
		g = r.gateway()
		r.expect(g.open("a", Options{}), 0, want)
		g.kill()
		r.servers.PowerCut()
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestSyncsEndOnAChecksumUnit(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.gateway().create(Spec{Size: mib}, Options{})
		for i := range 4 {
			r.store(l, 3*int64(i)*BlockSize, (1+i%2)*BlockSize)
			if log := r.files(format.KindLog)[0]; log.Synced%512 != 0 || log.Synced < int64(i+1)*BlockSize {
				r.Fatalf("a sync ended at byte %d", log.Synced)
			}
		}
	})
}

func TestMergeCarriesALostBlockForward(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := r.store(l, 0, chunk)
		r.ok(r.servers.FlipBit(r.files(format.KindChunk)[0].Name, 8*(2*format.FrameSize+100)))
		for range 2 {
			copy(want, r.store(l, 0, BlockSize))
			r.ok(l.Compact(ctx))
			r.fails(l.ReadAt(ctx, make([]byte, sector), 2*BlockSize), ErrDamaged)
			r.expect(l, 0, want[:2*BlockSize])
			r.expect(l, 3*BlockSize, want[3*BlockSize:])
		}
		copy(want[2*BlockSize:], r.store(l, 2*BlockSize, BlockSize))
		r.ok(l.Compact(ctx))
		r.expect(l, 0, want)
	})
}

func TestFullStoreTakesTheUnmapThatFreesIt(t *testing.T) {
	for name, size := range map[string]int{"in sequence": chunk, "in small pieces": BlockSize} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				const capacity = 4 * mib
				r.servers.SetCapacity(capacity)
				g := r.gateway()
				l := g.create(Spec{Size: 64 * mib}, Options{})
				g.client.SetPlan(memstore.Plan{Latency: 5 * time.Millisecond})
				var want []byte
				for {
					p := r.noise(size)
					err := l.WriteAt(ctx, p, int64(len(want)))
					if errors.Is(err, ErrFull) {
						break
					} else if r.ok(err); size == BlockSize {
						r.ok(l.Flush(ctx))
					}
					want = append(want, p...)
				}
				if r.ok(l.Flush(ctx)); len(want) < capacity*6/10 || !l.Stats().Full {
					r.Fatalf("%d bytes fitted; full: %t", len(want), l.Stats().Full)
				}
				l = r.afterLoss(g)
				r.expect(l, 0, want)

				half := len(want) / 2 / BlockSize * BlockSize
				clear(want[BlockSize:half])
				r.ok(errors.Join(l.Unmap(ctx, BlockSize, int64(half-BlockSize)), l.Flush(ctx)))
				time.Sleep(10 * time.Second)
				copy(want, r.store(l, 0, 8*chunk))
				r.expect(l, 0, want)
				if !slices.ContainsFunc(r.servers.Files(), func(f memstore.File) bool { return f.Name == format.ReserveName }) {
					r.Fatal("the reserve is not back")
				}
			})
		})
	}
}

func TestDroppedWritesAreAdmittedUntilACleanStop(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		expect := func(when string, l *LUN, want bool) {
			if r.Helper(); l.MayHaveDroppedWrites() != want {
				r.Fatalf("%s: MayHaveDroppedWrites is %t", when, !want)
			}
		}
		lose := func(opt Options) *LUN {
			g.kill()
			g = r.gateway()
			return g.open("a", opt)
		}
		r.store(g.create(Spec{Size: mib}, Options{}), 0, BlockSize)
		time.Sleep(2 * time.Second)
		l := lose(Options{WriteThrough: true})
		expect("idle and flushed", l, false)

		r.write(l, 0, BlockSize)
		l = lose(Options{})
		expect("with no write cache", l, false)

		r.write(l, 0, BlockSize)
		g = g.restart()
		l = g.open("a", Options{})
		expect("killed", l, false)

		r.write(l, 0, BlockSize)
		g.kill()
		g.machine.boots++
		g = g.restart()
		expect("after a reboot", g.open("a", Options{}), true)

		time.Sleep(5 * time.Second)
		g = g.restart()
		l = g.open("a", Options{})
		expect("after one more kill", l, true)

		l.Abandon()
		r.ok(g.open("a", Options{Maintenance: true}).Close(ctx))
		l = g.open("a", Options{})
		expect("after a command", l, true)

		r.ok(l.Close(ctx))
		l = g.open("a", Options{})
		expect("after a clean stop", l, false)

		r.write(l, 0, BlockSize)
		expect("lost with a staged write", lose(Options{}), true)
	})
}

func TestWritesReachTheStoreUnaskedWithinFiveSeconds(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := r.write(l, 0, BlockSize)
		for i := range int64(5) { // a slow stream, which might yet fill its chunk
			time.Sleep(time.Second - time.Millisecond)
			r.write(l, (1+i)*BlockSize, BlockSize)
		}
		r.expect(r.afterLoss(g), 0, want)
	})
}
