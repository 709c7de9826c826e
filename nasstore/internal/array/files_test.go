package array

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"slices"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func wantUnwell(r *rig, errs ...error) {
	r.Helper()
	for i, err := range errs {
		if answered(err) {
			r.Fatalf("call %d gave %v, want the array to be unwell", i, err)
		}
	}
}

func TestFilesAndReadsAreSpread(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		r.fill(a, "d/f", 300)
		r.wantFilled(a, "d/f", 300)
		for _, filer := range r.filers[:3] {
			if files, reads := len(filer.Files())/2, filer.Counts().ByKind[memstore.OpRead]; files < 160 || reads < 40 {
				r.Fatalf("a member has %d of 600 replicas and %d of 300 reads", files, reads)
			}
		}
	})
}

func TestFilesGoOnWithoutAnyOneMember(t *testing.T) {
	for _, fault := range []func(*rig, int){(*rig).lose, (*rig).hang, (*rig).wipe} {
		eachMember(t, func(r *rig, a *Array, victim int) {
			r.fill(a, "d/old", 9)
			fault(r, victim)
			before, start := fmt.Sprint(r.filers[victim].Files()), time.Now()
			r.wantFilled(a, "d/old", 9)
			r.fill(a, "d/new", 9)
			r.wantFilled(a, "d/new", 9)
			if names := storetest.Walk(r, a, "d"); len(names) != 18 || time.Since(start) > defaultTimeout {
				r.Fatalf("listed %q after %v of simulated time", names, time.Since(start))
			}
			if fmt.Sprint(r.filers[victim].Files()) != before || !a.Health(r.Context()).Degraded() {
				r.Fatal("the missing member was written to, or is not reported")
			}
		})
	}
}

func TestAnEmptyMountPointIsNeverWrittenTo(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		r.wipe(victim)
		r.fill(a, "f", 9)
		r.swap(r.open(0, 1, 2), "k", none, "one")
		report, err := a.Repair(r.Context(), RepairOptions{})
		if names := storetest.Walk(r, r.filers[victim].Client(0), ""); len(names) > 0 || err != nil || len(report.Problems) != 1 {
			r.Fatalf("it holds %q; the repair gave %+v, %v", names, report, err)
		}
	})
}

func TestAMemberThatReturnsIsUsedAgain(t *testing.T) {
	bubble(t, func(r *rig, _ *Array) {
		mounts := r.mounts(0, 1, 2)
		r.hang(0)
		a, err := Open(r.Context(), mounts, Options{})
		must(r, err)
		defer a.Close()
		r.restore(0)
		time.Sleep(time.Minute)
		r.fill(a, "wake", 1)
		time.Sleep(time.Second)
		if r.fill(a, "f", 9); len(r.filers[0].Files()) == 1 {
			r.Fatal("it got no file")
		}
	})
}

func TestASyncNeedsEveryReplica(t *testing.T) {
	for replica := range 2 {
		bubble(t, func(r *rig, a *Array) {
			ctx := r.Context()
			w, err := a.Create(ctx, "log", store.CreateOptions{MaxSize: 100})
			must(r, err)
			must(r, w.Write(ctx, []byte("synced")))
			must(r, w.Sync(ctx)(ctx))
			must(r, w.Write(ctx, []byte("more")))
			victim := r.holders("log")[replica]
			r.hang(victim)
			wantUnwell(r, w.Sync(ctx)(ctx))
			w.Abort()
			r.restore(victim)
			r.fill(a, "next", 1)
			if slices.Contains(r.holders("next0"), victim) {
				r.Fatal("the next file went to the member that failed")
			}
			for _, filer := range r.filers {
				filer.SetLoss(memstore.LoseAll)
				filer.PowerCut()
			}
			r.lose(r.holders("log")[1-replica])
			storetest.WantFile(r, a, "log", []byte("synced"))
		})
	}
}

func TestNothingIsMissingWhileAnUnheardMemberMayHaveIt(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		ctx, p := r.Context(), make([]byte, 1000)
		r.fill(a, "d/f", 1)
		holders := r.holders("d/f0")
		must(r, r.filers[holders[0]].Truncate(dataDir+"/d/f0", 10))
		r.wantFilled(a, "d/f", 1)
		r.lose(holders[1])
		wantUnwell(r, a.ReadAt(ctx, "d/f0", p, 0, nil))
		r.hang(holders[0])
		_, lengthErr := a.Length(ctx, "d/f0")
		_, listErr := a.List(ctx, "d")
		wantUnwell(r, lengthErr, listErr, a.ReadAt(ctx, "d/f0", p, 0, nil), storetest.Put(ctx, a, "g", nil))
	})
}

func TestAFullMemberIsPassedOver(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		r.filers[victim].SetCapacity(0)
		r.fill(a, "f", 9)
		if space, err := a.Space(r.Context()); err != nil || space.Total != 1<<40 {
			r.Fatalf("space is %+v, %v", space, err)
		}
	})
	if got := usable([]int64{100, 1, 2}, 2); got != 3 {
		t.Fatalf("%d fits in uneven members", got)
	}
}

func TestRepairTellsWhichReplicaIsRight(t *testing.T) {
	const name, stored = "d/f", dataDir + "/d/f"
	data := storetest.Pattern(1, 2*blockSize+5)
	for fault, harm := range map[string]func(one, other *memstore.Servers) error{
		"flipped bit":       func(one, _ *memstore.Servers) error { return one.FlipBit(stored, 77) },
		"cut short":         func(one, _ *memstore.Servers) error { return one.Truncate(stored, 77) },
		"deleted":           func(one, _ *memstore.Servers) error { return one.Delete(stored) },
		"damaged checksums": func(one, _ *memstore.Servers) error { return one.FlipBit(stored+sumsSuffix, 170) },
		"both, in different blocks": func(one, other *memstore.Servers) error {
			return errors.Join(one.FlipBit(stored, 0), other.FlipBit(stored, 8*blockSize))
		},
	} {
		for first := range 2 {
			bubble(t, func(r *rig, a *Array) {
				must(r, storetest.Put(r.Context(), a, name, data))
				holders, p := r.holders(name), make([]byte, 100)
				must(r, harm(r.filers[holders[first]], r.filers[holders[1-first]]))
				for range 8 {
					must(r, a.ReadAt(r.Context(), name, p, 0, func(p []byte) bool { return bytes.Equal(p, data[:100]) }))
				}
				if len(r.repair(a)) == 0 || len(r.holders(name)) != 2 {
					r.Fatalf("%s: not repaired", fault)
				}
				for _, holder := range holders {
					storetest.WantFile(r, r.filers[holder].Client(0), stored, data)
				}
			})
		}
	}
}

func TestRepairReportsWhatItCannotCure(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		r.fill(a, "f", 1)
		for i, holder := range r.holders("f0") {
			must(r, r.filers[holder].FlipBit(dataDir+"/f0", int64(i)))
		}
		before := r.inventory()
		report, err := a.Repair(r.Context(), RepairOptions{ReadData: true})
		if err != nil || len(report.Problems) != 1 || r.inventory() != before {
			r.Fatalf("got %+v, %v", report, err)
		}
	})
}

func TestRepairSparesAnOpenFileUntilItIsReleased(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		ctx := r.Context()
		w, err := a.Create(ctx, "log", store.CreateOptions{MaxSize: 100})
		must(r, err)
		must(r, w.Write(ctx, []byte("synced")))
		must(r, w.Sync(ctx)(ctx))
		behind := r.filers[r.holders("log")[0]]
		must(r, behind.Truncate(dataDir+"/log", 3))
		if cured := r.repair(a); len(cured) > 0 {
			r.Fatalf("repaired %q", cured)
		}
		must(r, a.Release(ctx, "log"))
		r.repair(a)
		storetest.WantFile(r, behind.Client(0), dataDir+"/log", []byte("synced"))
	})
}

func TestRepairRestoresRegistersAndMarkers(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		v := r.swap(a, "k", none, "one")
		must(r, r.filers[victim].Truncate(r.fileWith(victim, "/value-"), 1))
		must(r, r.filers[victim].FlipBit(r.fileWith(victim, MarkerPrefix), 300))
		b := r.open(0, 1, 2)
		storetest.WantRecord(r, b, "k", v, []byte("one"))
		if cured := r.repair(b); len(cured) != 2 {
			r.Fatalf("repaired %q", cured)
		}
		_, err := b.Load(r.Context(), "other")
		want(r, err, fs.ErrNotExist)
	})
}

func FuzzDecode(f *testing.F) {
	var s sums
	s.add([]byte("data"))
	f.Add(marker{1, 2, 3, 4}.String(), s.encode(marker{1, 2, 3, 4}.String()))
	f.Add("", layout{1, 1, 2, []uint64{3, 4}}.encode())
	f.Fuzz(func(t *testing.T, name string, p []byte) {
		if m, ok := parseMarker(name); ok && m.String() != name {
			t.Fatalf("%q parses as %v", name, m)
		}
		if l, err := decodeLayout(p); err == nil && (l.replicas < 1 || l.replicas > len(l.members)) {
			t.Fatalf("accepted %+v", l)
		}
		if s := decodeSums(name, p); s != nil && int64(len(s.blocks))*blockSize < s.length {
			t.Fatalf("accepted %+v", s)
		}
	})
}
