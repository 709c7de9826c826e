package lun

import (
	"bytes"
	"errors"
	"slices"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// expectSalvaged checks that whatever is not doubtful is right, and returns how many blocks are right.
func (f twoLUNs) expectSalvaged(s Salvaged, want []byte) (right int) {
	r := f.rig
	l := f.open(s.Name, Options{})
	got := make([]byte, len(want))
	r.ok(errors.Join(l.ReadAt(ctx, got, 0), l.Close(ctx)))
	for off := int64(0); off < int64(len(want)); off += BlockSize {
		if bytes.Equal(got[off:][:BlockSize], want[off:][:BlockSize]) {
			right++
		} else if !slices.ContainsFunc(s.Doubtful, func(d Range) bool { return d.Offset <= off && off < d.Offset+d.Length }) {
			r.Fatalf("%s is wrong at %d, which is not among %v", s.Name, off, s.Doubtful)
		}
	}
	return right
}

func TestSalvageVouchesOnlyForWhatIsRight(t *testing.T) {
	seed, salvaged := testseed.Get(t), 0
	for round := range uint64(60) {
		withSeededRig(t, seed+round, func(r *rig) {
			const size = 16 * chunk
			f := twoLUNs{gateway: r.gateway()}
			l := f.create(Spec{Size: size, Compression: []string{"none", "zstd"}[round%2]}, Options{})
			want := make([]byte, size)
			fillSectors(want, 0, 2)
			r.ok(l.WriteAt(ctx, want, 0))
			for range 1 + r.rng.IntN(8) {
				off := r.rng.Int64N(size/chunk) * chunk
				clear(want[off+BlockSize : off+3*BlockSize])
				r.ok(l.Unmap(ctx, off+BlockSize, 2*BlockSize))
				r.scatter(l, want, 12)
			}
			f.gateway = f.restart()
			for _, file := range r.servers.Files() {
				if strings.HasPrefix(file.Name, format.DataDir) && r.rng.IntN(4) == 0 {
					r.ok(r.servers.Delete(file.Name))
				}
			}
			before := r.files(format.KindChunk)
			report := f.check(CheckOptions{Repair: true, Salvage: true, Names: []string{"a"}})
			if len(report.Salvaged) == 0 {
				if r.expect(f.open("a", Options{}), 0, want); report.Healthy() {
					return
				}
			}
			for _, s := range report.Salvaged {
				f.expectSalvaged(s, want)
				salvaged++
			}
			if now := r.files(format.KindChunk); report.LUNs[0].Files == 0 && slices.ContainsFunc(before, func(f memstore.File) bool { return !slices.Contains(now, f) }) {
				r.Fatal("a file of the old LUN was deleted")
			}
		})
	}
	if salvaged < 30 {
		t.Errorf("only %d LUNs were salvaged", salvaged)
	}
}

func TestSalvageFindsTheDataWithNothingThatDescribesIt(t *testing.T) {
	for name, lost := range map[string]func(string) bool{
		"checkpoints": func(name string) bool { return strings.Contains(name, ".checkpoint") },
		"heads": func(name string) bool {
			return !strings.Contains(name, "catalog") && !strings.HasPrefix(name, format.DataDir)
		},
		"the catalog": func(name string) bool { return strings.Contains(name, "catalog") },
	} {
		t.Run(name, func(t *testing.T) {
			withRig(t, func(r *rig) {
				f := r.parentAndClone()
				ids := map[string]string{"a": f.entry("a").ID().String()[:12], "b": f.entry("b").ID().String()[:12]}
				for _, name := range r.describing() {
					if lost(name) {
						r.ok(r.servers.Delete(name))
					}
				}
				report := f.check(CheckOptions{Repair: true, Salvage: true})
				if len(report.Salvaged) != 2 || report.Healthy() {
					r.Fatalf("%+v", report)
				}
				for _, s := range report.Salvaged {
					old := s.From
					for name, id := range ids {
						if strings.Contains(s.From, id) {
							old = name
						}
					}
					right := f.expectSalvaged(s, f.want[old])
					if right != len(f.want[old])/BlockSize || (len(s.Doubtful) == 0) != (name == "the catalog") {
						r.Fatalf("%d blocks are right in %+v", right, s)
					}
				}
				if again := f.check(CheckOptions{Repair: true, Salvage: true}); len(again.Salvaged) > 0 {
					r.Fatalf("a second time: %+v", again)
				}
				for _, s := range slices.Backward(report.Salvaged) {
					r.ok(errors.Join(f.Delete(ctx, s.From), f.Delete(ctx, s.Name)))
				}
				r.expectEmpty(f.gateway)
			})
		})
	}
}

func TestBareDataFilesAreSalvagedAndNeverSwept(t *testing.T) {
	withRig(t, func(r *rig) {
		f := twoLUNs{gateway: r.gateway()}
		l := f.create(Spec{Size: 8 * chunk}, Options{})
		want := r.store(l, 0, 8*chunk)
		r.ok(l.Compact(ctx))
		r.scatter(l, want, 5)
		r.ok(errors.Join(l.Close(ctx), r.servers.Delete(format.CatalogKey), r.servers.Delete(format.HeadsDir), r.servers.Delete(format.CopiesDir)))
		if report := f.check(CheckOptions{Repair: true}); report.Healthy() {
			r.Fatalf("%+v", report)
		}
		report := f.check(CheckOptions{Repair: true, Salvage: true})
		if len(report.Salvaged) != 1 || f.expectSalvaged(report.Salvaged[0], want) != len(want)/BlockSize {
			r.Fatalf("%+v", report)
		}
	})
}

func TestSalvageLeavesALUNWhoseOwnerLives(t *testing.T) {
	withRig(t, func(r *rig) {
		l := r.gateway().create(Spec{Size: mib}, Options{})
		r.store(l, 0, BlockSize)
		log := r.files(format.KindLog)[0].Name
		r.move(log, "aside")
		other := r.gateway()
		if report := other.check(CheckOptions{Repair: true, Salvage: true}); len(report.Salvaged) > 0 || report.Healthy() {
			r.Fatalf("%+v", report)
		}
		r.ok(errors.Join(r.servers.Delete(format.CatalogKey), r.servers.Delete(format.CopiesDir)))
		_, err := other.Check(ctx, CheckOptions{Repair: true, Salvage: true})
		if _, owned := errors.AsType[*OwnedError](err); !owned {
			r.Fatal(err)
		}
		r.store(l, 0, BlockSize)
	})
}
