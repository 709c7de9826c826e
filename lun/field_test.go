package lun

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/lun/internal/blocks"
	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store/register"
)

// Each test here is something that users do to disks on immutable storage.

func TestParallelWritesInOneChunkEraseNothing(t *testing.T) {
	withSeededRig(t, testseed.Get(t), func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		g.client.SetPlan(memstore.Plan{Delay: 0.5, MaxDelay: 5 * time.Millisecond})
		want := r.store(l, 0, chunk)
		for range 20 {
			r.ok(l.Flush(ctx)) // so that the writes below must read their blocks from the store
			want = r.noise(chunk)
			var wg sync.WaitGroup
			for off := 0; off < chunk; {
				from, n := off, sector
				if off%(2*BlockSize) == 0 {
					n = BlockSize
				}
				wg.Go(func() {
					if err := l.WriteAt(ctx, want[from:from+n], int64(from)); err != nil {
						r.Error(err)
					}
				})
				off += n
			}
			r.ok(l.Compact(ctx))
			wg.Wait()
			r.expect(l, 0, want)
		}
	})
}

func TestWholeBlockWriteIsNotUndoneByAPatchInFlight(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, BlockSize)
		held, part, whole := g.hold(memstore.OpRead, ".log"), r.noise(sector), r.noise(BlockSize)
		patched := inBackground(func() error { return l.WriteAt(ctx, part, 0) })
		held.await(r)
		written := inBackground(func() error { return l.WriteAt(ctx, whole, 0) })
		time.Sleep(time.Millisecond)
		held.open()
		r.ok(errors.Join(patched(), written()))
		r.expect(l, sector, whole[sector:])
	})
}

func TestDiscardOfAHugeEmptyLUNCostsNothing(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.gateway().create(Spec{Size: 100 << 40}, Options{})
		synctest.Wait()
		before := r.servers.Counts().Ops
		for off := int64(0); off < l.Size(); off += 1 << 30 {
			r.ok(l.Unmap(ctx, off, 1<<30))
		}
		r.ok(errors.Join(l.WriteAt(ctx, make([]byte, mib), 1<<40), l.Flush(ctx)))
		r.expect(l, 99<<40, make([]byte, mib))
		if ops := r.servers.Counts().Ops - before; ops > 0 || r.used() > 4*kib {
			r.Fatalf("%d calls to the store, which holds %d bytes", ops, r.used())
		}
	})
}

func TestTrimmedSpaceReturnsAndStaysZeros(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: 2 * mib}, Options{})
		want := r.store(l, 0, 2*mib)
		for off := int64(0); off < 2*mib; off += 5 * BlockSize {
			copy(want[off:], r.store(l, off, BlockSize))
		}
		for off := int64(0); off < 2*mib; off += 2 * chunk { // all but a block of every other chunk
			if clear(want[off+BlockSize : off+2*chunk]); off < mib {
				r.ok(l.Unmap(ctx, off+BlockSize, 2*chunk-BlockSize))
			} else {
				r.ok(l.WriteAt(ctx, want[off+BlockSize:off+2*chunk], off+BlockSize))
			}
		}
		time.Sleep(10 * time.Second)
		const left = 2 * mib / (2 * chunk) * BlockSize
		if r.used() > left*3/2 || l.MappedBytes() != left {
			r.Fatalf("the store holds %d bytes for %d, of which %d are said to be mapped", r.used(), left, l.MappedBytes())
		}
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestKillAtAnyPointOfShutdownLeavesANormalStart(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		for calls, closed := int64(1), false; !closed; calls++ {
			want := r.write(l, 0, chunk+BlockSize)
			g.dieAfter(calls)
			closed = l.Close(g.alive) == nil && !g.client.Dead()
			g = g.restart()
			r.within(0, "the start", func() { l = g.open("a", Options{}) })
			r.expect(l, 0, want)
		}
	})
}

func TestIOResumesAfterMinutesOfOutage(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: 2 * mib}, Options{StallLimit: 4 * time.Minute})
		r.store(l, 0, chunk)
		g.client.CutOff()
		r.write(l, 0, BlockSize)
		r.fails(l.Flush(ctx), ErrStalled)

		want := r.noise(2 * mib)
		written := inBackground(func() error { return errors.Join(l.WriteAt(ctx, want, 0), l.Flush(ctx)) })
		time.Sleep(3 * time.Minute)
		if s := l.Stats(); s.StalledFor < 6*time.Minute || s.LastError == "" || s.StagedBytes > int64(r.tuning.RingSize) {
			r.Fatalf("during the outage: %+v", s)
		}
		g.client.Reconnect()
		r.within(5*time.Second, "healing", func() { r.ok(written()) })
		time.Sleep(2 * time.Second)
		if s := l.Stats(); s.StalledFor != 0 || s.LastError != "" {
			r.Fatalf("after the outage: %+v", s)
		}
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestLongWritingStaysWithinBounds(t *testing.T) {
	withSeededRig(t, testseed.Get(t), func(r *rig) {
		const size, budget = 4 * mib, mib
		g := r.gateway()
		l := g.create(Spec{Size: size}, Options{LogSize: budget})
		want := r.store(l, 0, size)
		g.client.SetPlan(memstore.Plan{Latency: 10 * time.Millisecond})
		for i := range 10000 {
			off := r.rng.Int64N(size/BlockSize) * BlockSize
			if copy(want[off:], r.write(l, off, BlockSize)); i%20 != 0 {
				continue
			}
			if s := l.Stats(); s.LogBytes > budget*5/4 || r.used() > size+2*budget {
				r.Fatalf("after %d writes the store holds %d bytes: %+v", i, r.used(), s)
			}
		}
		r.ok(l.Flush(ctx))
		time.Sleep(5 * time.Second)
		if load, files := l.writer.stage.Load(), l.writer.files.Tracked(); load.Tracked+files > 1 || load.ForLog != 0 {
			r.Errorf("%+v and %d files are still tracked", load, files)
		}
		r.expect(l, 0, want)
	})
}

func TestFullStateDirectoryIsAnErrorThatHeals(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: 1 << 40}, Options{StallLimit: 10 * time.Second})
		table := g.machine.tables[l.extents.ID()]
		r.ok(l.extents.Change(func(*extents.State) { table.Limit = len(table.Bytes()) }))
		var (
			off  int64
			want []byte
			err  error
		)
		for err == nil {
			off += 1 << 26
			want = r.write(l, off, chunk)
			err = l.Flush(ctx)
		}
		if r.fails(err, ErrStalled); !strings.Contains(err.Error(), "state directory") || l.Stats().Full {
			r.Fatal(err)
		}
		r.ok(l.extents.Change(func(*extents.State) { table.Limit = 0 }))
		r.ok(l.Flush(ctx))
		r.expect(r.afterLoss(g), off, want)
	})
}

func TestWhateverIsInTheStateDirectoryTheDataIsRight(t *testing.T) {
	rng := testseed.Rand(t)
	r := &rig{T: t, servers: memstore.New(1), rng: rng}
	dir := t.TempDir()
	session := func(do func(*LUN)) {
		p := newPool(register.Over(r.servers.Client(1)), PoolOptions{}, &dirSeat{stateDir: dir}, &smallTuning)
		if _, err := p.Create(ctx, "a", Spec{Size: mib, ChunkSize: chunk}); !errors.Is(err, ErrExists) {
			r.ok(err)
		}
		l, err := p.Open(ctx, "a", Options{})
		r.ok(err)
		_, err = newPool(p.store.Store, PoolOptions{}, &dirSeat{stateDir: dir}, &smallTuning).Open(ctx, "a", Options{Takeover: true})
		r.fails(err, syscall.EWOULDBLOCK)
		do(l)
		r.ok(errors.Join(l.Close(ctx), p.Close()))
	}
	var want []byte
	old := map[string][]byte{}
	session(func(l *LUN) {
		want = r.store(l, 0, mib)
		r.ok(l.Compact(ctx))
		r.write(l, 0, BlockSize)
		paths, _ := filepath.Glob(dir + "/luns/*/*")
		for _, path := range paths {
			old[path], _ = os.ReadFile(path)
		}
		want = r.store(l, 0, mib)
		r.ok(l.Compact(ctx))
	})
	if len(old) != 2 {
		t.Fatalf("the state directory has %d files", len(old))
	}
	for name, harm := range map[string]func(path string) error{
		"stale":       func(path string) error { return os.WriteFile(path, old[path], 0o600) },
		"noise":       func(path string) error { return os.WriteFile(path, r.noise(len(old[path])), 0o600) },
		"cut short":   func(path string) error { return os.Truncate(path, 5000) },
		"a directory": func(path string) error { return errors.Join(os.Remove(path), os.MkdirAll(path+"/x", 0o700)) },
		"a pipe":      func(path string) error { return errors.Join(os.Remove(path), syscall.Mkfifo(path, 0o600)) },
		"flipped bits": func(path string) error {
			p, err := os.ReadFile(path)
			for range 200 {
				p[rng.IntN(min(len(p), 3*BlockSize))] ^= 1 << rng.IntN(8)
			}
			return errors.Join(err, os.WriteFile(path, p, 0o600))
		},
	} {
		t.Log(name)
		for path := range old {
			r.ok(harm(path))
		}
		session(func(l *LUN) {
			r.expect(l, 0, want)
			copy(want[chunk:], r.store(l, chunk, chunk+BlockSize))
		})
	}
}

// Every file of a crashed LUN in turn gets a flipped bit, many times over.
func TestFlippedBitCostsOnlyTheBlocksThatItTouches(t *testing.T) {
	seed := testseed.Get(t)
	for round := range uint64(150) {
		withSeededRig(t, seed+round, func(r *rig) {
			const size = 4 * chunk
			compression, mostLost := "none", 1
			if round%3 == 0 {
				compression, mostLost = "zstd", format.PackBlocks
			}
			g := r.gateway()
			l := g.create(Spec{Size: size, Compression: compression}, Options{})
			want := []byte(strings.Repeat("text that compresses ", size))[:size]
			clear(want[BlockSize : 2*BlockSize])
			r.ok(errors.Join(l.WriteAt(ctx, want, 0), l.Compact(ctx)))
			for i := range int64(4) {
				if copy(want[i*chunk+3*BlockSize:], r.store(l, i*chunk+3*BlockSize, BlockSize)); i == 1 {
					r.ok(l.writer.log.Cut(ctx, nil))
				}
			}
			time.Sleep(time.Millisecond)
			g.kill()

			files := slices.DeleteFunc(r.servers.Files(), func(f memstore.File) bool { return budget.Owns(f.Name) })
			f := files[int(round)%len(files)]
			bit := r.rng.Int64N(8 * []int64{f.Size, min(f.Size, 700)}[r.rng.IntN(2)])
			r.ok(r.servers.FlipBit(f.Name, bit))

			g = r.gateway()
			l = g.open("a", Options{Takeover: true})
			var lost blocks.List
			for off := int64(0); off < size; off += BlockSize {
				if err := l.ReadAt(ctx, make([]byte, BlockSize), off); errors.Is(err, syscall.EBADMSG) {
					lost.Add(blocks.One(uint64(off / BlockSize)))
					mostLost--
				} else {
					r.expect(l, off, want[off:off+BlockSize])
				}
			}
			damaged := rangesOf(lost.Set(), size)
			report, err := g.Check(ctx, CheckOptions{ReadData: true})
			if r.ok(err); mostLost < 0 || !slices.Equal(report.LUNs[0].Damaged, damaged) || report.Healthy() != (damaged == nil) {
				r.Fatalf("bit %d of %s lost %v, and check found %+v", bit, f.Name, damaged, report)
			}
		})
	}
}

func TestMissingOrMisplacedFileIsAnErrorNeverZeros(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		var want []byte
		for i := range int64(4) {
			want = append(want, r.store(l, i*chunk, chunk)...)
		}
		files := r.files(format.KindChunk)
		r.ok(errors.Join(r.servers.Delete(files[0].Name), g.client.Rename(ctx, files[1].Name, files[0].Name)))
		r.ok(r.servers.Truncate(files[2].Name, 6*format.FrameSize+7))
		for _, off := range []int64{0, 2*chunk + 6*BlockSize} {
			r.fails(l.ReadAt(ctx, make([]byte, BlockSize), off), ErrDamaged)
		}
		r.fails(l.ReadAt(ctx, make([]byte, BlockSize), chunk), ErrStalled)
		r.expect(l, 2*chunk, want[2*chunk:][:6*BlockSize])
		r.ok(l.Close(ctx))

		tail := Range{2*chunk + 6*BlockSize, 2 * BlockSize}
		for readData, damaged := range map[bool][]Range{false: {tail}, true: {{0, chunk}, tail}} {
			report, err := g.Check(ctx, CheckOptions{ReadData: readData})
			r.ok(err)
			if found := report.LUNs[0]; !slices.Equal(found.Damaged, damaged) || !slices.Equal(found.Unreachable, []Range{{chunk, chunk}}) || len(found.Problems) != 2 {
				r.Fatalf("reading data %t: %+v", readData, report)
			}
		}
	})
}

func TestCheckListsOrphansAndRepairRemovesOnlyThose(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		want := r.store(l, 0, chunk)
		g.hold(memstore.OpClose, ".chunk")
		r.write(l, chunk, chunk)
		time.Sleep(time.Second)
		other := r.gateway()
		check := func(opt CheckOptions, orphans, removed int) {
			r.Helper()
			report, err := other.Check(ctx, opt)
			if r.ok(err); !report.Healthy() || len(report.Orphans) != orphans || report.Removed != removed {
				r.Fatalf("%+v: %+v", opt, report)
			}
		}
		check(CheckOptions{Repair: true}, 0, 0) // its owner lives
		g.kill()
		check(CheckOptions{}, 1, 0)
		check(CheckOptions{Repair: true}, 1, 1)
		check(CheckOptions{}, 0, 0)
		l = other.open("a", Options{})
		if r.expect(l, 0, want); !l.MayHaveDroppedWrites() {
			r.Fatal("the repair counted as a clean stop")
		}
	})
}

func TestStoreThatLostARegisterIsNotTakenForEmpty(t *testing.T) {
	for _, key := range []string{format.CatalogKey, format.HeadsDir} {
		withRig(t, func(r *rig) {
			g := r.gateway()
			l := g.create(Spec{Size: mib}, Options{})
			r.store(l, 0, chunk)
			r.ok(errors.Join(l.Close(ctx), r.servers.Delete(key)))
			_, err := g.tryOpen("a", Options{})
			r.fails(err, ErrDamaged)
			if _, err := g.Create(ctx, "a", Spec{Size: mib}); err == nil {
				r.Fatal("a blank LUN was made under the old name")
			}
			r.ok(r.servers.Delete(format.CopiesDir))
			if report, err := g.Check(ctx, CheckOptions{Repair: true}); err == nil && report.Healthy() || len(r.files(format.KindChunk)) != 1 {
				r.Fatalf("check found %+v, and left %v", report, r.servers.Files())
			}
		})
	}
}

func TestLUNWithADamagedHeadCanBeDeleted(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, chunk)
		r.ok(l.Close(ctx))
		for _, f := range r.servers.Files() {
			if strings.HasPrefix(f.Name, format.HeadsDir) || strings.HasPrefix(f.Name, format.CopiesDir+"/"+l.Info().ID) {
				r.ok(r.servers.Truncate(f.Name, 10))
			}
		}
		_, err := g.tryOpen("a", Options{})
		r.fails(err, ErrDamaged)
		r.ok(g.Delete(ctx, "a"))
		r.expectEmpty(g)
	})
}

func TestUnknownFormatIsRefusedByName(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.ok(l.Close(ctx))
		key := l.extents.ID().HeadKey()
		record, err := g.store.Store.Load(ctx, key)
		r.ok(err)
		value := strings.Replace(string(record.Value), fmt.Sprint(`"format":`, FormatVersion), `"format":77`, 1)
		r.ok(g.store.Store.Swap(ctx, key, record.Version, record.Version.Next(record.Version.Number+1), []byte(value)))
		_, err = g.tryOpen("a", Options{})
		if r.fails(err, ErrFormat); !strings.Contains(err.Error(), "version 77") {
			r.Fatal(err)
		}
	})
}
