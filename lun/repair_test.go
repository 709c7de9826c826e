package lun

import (
	"errors"
	"path"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// twoLUNs is LUN "a" with snapshot "s", and its clone "b", all closed. Both have a checkpoint and logs after it.
type twoLUNs struct {
	*gateway
	want map[string][]byte
}

func (r *rig) parentAndClone() twoLUNs {
	const size = 16 * chunk
	f := twoLUNs{r.gateway(), map[string][]byte{}}
	l := f.create(Spec{Size: size}, Options{})
	want := r.store(l, 0, size)
	r.ok(l.Compact(ctx))
	r.scatter(l, want, 4)
	r.snapshot(l, "s")
	_, err := f.Clone(ctx, "a", "s", "b")
	r.ok(err)
	f.want["a@s"], f.want["a"], f.want["b"] = want, slices.Clone(want), slices.Clone(want)
	for name, l := range map[string]*LUN{"a": l, "b": f.open("b", Options{})} {
		r.scatter(l, f.want[name], 6)
		r.ok(l.Compact(ctx))
		r.scatter(l, f.want[name], 6)
	}
	r.ok(l.Close(ctx))
	r.ok(f.claims.opened(f.entry("b").ID()).Close(ctx))
	return f
}

func (f twoLUNs) entry(name string) *format.Entry {
	e, err := f.store.LookUp(ctx, name)
	f.rig.ok(err)
	return e
}

func (g *gateway) check(opt CheckOptions) Report {
	g.rig.Helper()
	report, err := g.Check(ctx, opt)
	g.rig.ok(err)
	return report
}

func (f twoLUNs) expectAll() {
	f.rig.Helper()
	for name, want := range f.want {
		open := func() (*LUN, error) { return f.Open(ctx, name, Options{}) }
		if name == "a@s" {
			open = func() (*LUN, error) { return f.OpenSnapshot(ctx, "a", "s") }
		}
		l, err := open()
		f.rig.ok(err)
		f.stops = append(f.stops, l.Abandon)
		f.rig.expect(l, 0, want)
		f.rig.ok(l.Close(ctx))
	}
}

// describing lists the files that say where data is.
func (r *rig) describing() []string {
	time.Sleep(time.Second) // copies are made and removed in the background
	return slices.DeleteFunc(namesOf(r.servers.Files()), func(name string) bool {
		return budget.Owns(name) || strings.HasSuffix(name, ".chunk") || strings.HasSuffix(name, ".log")
	})
}

// withoutOlderCopies keeps only the newest of each register's copies, since older ones may linger.
func withoutOlderCopies(names []string) []string {
	slices.SortFunc(names, func(a, b string) int { return strings.Compare(b, a) })
	return slices.CompactFunc(names, func(a, b string) bool { return strings.Contains(a, "/copies/") && path.Dir(a) == path.Dir(b) })
}

func TestLossOfAnyOneFileThatDescribesDataCostsNothing(t *testing.T) {
	for name, lose := range map[string]func(*rig, string){
		"deleted":    func(r *rig, name string) { r.ok(r.servers.Delete(name)) },
		"cut short":  func(r *rig, name string) { r.ok(r.servers.Truncate(name, 10)) },
		"unreadable": func(r *rig, name string) { r.harmReads([]string{name}, memstore.Fail) },
	} {
		t.Run(name, func(t *testing.T) {
			for i, count := 0, 1; i < count; i++ {
				withRig(t, func(r *rig) {
					f := r.parentAndClone()
					f.check(CheckOptions{Repair: true}) // writes the clone's pins, if it was closed before it could
					files := withoutOlderCopies(r.describing())
					if count = len(files); count < 12 {
						r.Fatalf("only these describe data: %v", files)
					}
					i = min(i, count-1)
					lose(r, files[i])
					isCopy := strings.Contains(files[i], "cop")
					if report := f.check(CheckOptions{}); report.Healthy() && !isCopy {
						r.Fatalf("check does not miss %s", files[i])
					}
					f.check(CheckOptions{Repair: true})
					r.servers.SetHook(nil)
					if report := f.check(CheckOptions{ReadData: true}); !report.Healthy() || len(withoutOlderCopies(r.describing())) != count {
						r.Fatalf("after losing %s and a repair: %+v, with %v, and before %v", files[i], report, r.describing(), files)
					}
					f.expectAll()
				})
			}
		})
	}
}

func TestCopiesStandInWithNoCommand(t *testing.T) {
	withRig(t, func(r *rig) {
		f := r.parentAndClone()
		for _, name := range r.describing() {
			if !strings.Contains(name, "cop") {
				r.ok(r.servers.Delete(name))
			}
		}
		f.expectAll()
	})
}

func TestRepairBringsBackWholeRegisters(t *testing.T) {
	for _, lost := range [][]string{{format.CatalogKey}, {format.HeadsDir}, {format.CatalogKey, format.HeadsDir}} {
		withRig(t, func(r *rig) {
			f := r.parentAndClone()
			for _, name := range lost {
				r.ok(r.servers.Delete(name))
			}
			_, err := f.tryOpen("a", Options{})
			r.fails(err, ErrDamaged)
			if report := f.check(CheckOptions{Repair: true}); !report.Healthy() || len(report.Repaired) < len(lost) {
				r.Fatalf("after losing %v: %+v", lost, report)
			}
			f.expectAll()
		})
	}
}

func TestOwnerGoesOnWithARestoredHead(t *testing.T) {
	withRig(t, func(r *rig) {
		g := r.gateway()
		l := g.create(Spec{Size: mib}, Options{})
		r.store(l, 0, chunk)
		r.ok(r.servers.Delete(format.HeadsDir))
		want := r.write(l, 0, BlockSize)
		done := inBackground(func() error {
			_, err := l.Snapshot(ctx, "s")
			return err
		})
		time.Sleep(5 * time.Second)
		r.gateway().check(CheckOptions{Repair: true})
		r.ok(done())
		r.expect(r.afterLoss(g), 0, want)
	})
}

func TestRepairDoesNotCarryOutACommandThatFailed(t *testing.T) {
	withRig(t, func(r *rig) {
		f := r.parentAndClone()
		g := r.gateway()
		g.client.SetHook(func(op memstore.Op) memstore.Fate {
			if op.Kind == memstore.OpRename && strings.HasPrefix(op.Name, format.CatalogKey) {
				time.Sleep(time.Second) // its copy is written meanwhile
				return memstore.Die
			}
			return memstore.ByPlan
		})
		if g.Delete(g.alive, "b") == nil {
			r.Fatal("the deletion did not fail")
		}
		r.ok(r.servers.Delete(format.CatalogKey))
		f.check(CheckOptions{Repair: true})
		f.expectAll()
	})
}

// A program that keeps no copies leaves old ones behind.
func TestRepairDoesNotTrustAnOldCopy(t *testing.T) {
	for _, lost := range []string{format.CatalogKey, format.HeadsDir} {
		withRig(t, func(r *rig) {
			f := r.parentAndClone()
			r.move(format.CopiesDir, "old")
			_, err := f.Clone(ctx, "a", "s", "c")
			r.ok(err)
			for _, name := range []string{"a", "c"} {
				l := f.open(name, Options{})
				r.store(l, 0, BlockSize)
				r.ok(l.Close(ctx))
			}
			r.ok(errors.Join(r.servers.Delete(format.CopiesDir), r.servers.Delete(lost)))
			r.move("old", format.CopiesDir)
			_, _ = f.Check(ctx, CheckOptions{Repair: true}) // with no catalog it fails
			_, err = f.tryOpen("a", Options{})
			r.fails(err, ErrDamaged)
		})
	}
}

func TestCopiesOfAStoreThatWasEmptiedDoNotPassForNewer(t *testing.T) {
	withRig(t, func(r *rig) {
		f := r.parentAndClone()
		r.move(format.CopiesDir, "old")
		r.ok(errors.Join(f.Delete(ctx, "a"), f.Delete(ctx, "b"), r.servers.Client(0).Mkdir(ctx, format.Top)))
		r.move("old", format.CopiesDir)
		l := f.create(Spec{Size: mib}, Options{})
		f.want = map[string][]byte{"a": r.store(l, 0, chunk)}
		r.ok(errors.Join(l.Close(ctx), r.servers.Delete(format.CatalogKey)))
		f.check(CheckOptions{Repair: true})
		f.expectAll()
	})
}
