package register

import (
	"bytes"
	"context"
	"errors"
	"io/fs"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

var (
	must, want = storetest.Must, storetest.Want
	none       store.Version
)

func TestSuite(t *testing.T) {
	storetest.Store(t, func(*testing.T) func() store.Store {
		servers := memstore.New(1)
		return func() store.Store { return Over(servers.Client(1)) }
	})
}

func TestRacingClientsAmidFaults(t *testing.T) {
	seed := testseed.Get(t)
	synctest.Test(t, func(t *testing.T) {
		servers := memstore.New(seed)
		var clients []store.Store
		for i := range uint64(4) {
			client := servers.Client(seed + i)
			client.SetPlan(memstore.Plan{Fail: 0.02, LoseReply: 0.02, Late: 0.02, Delay: 0.1, Latency: time.Millisecond})
			clients = append(clients, Over(client))
		}
		if storetest.Race(t, seed, 4*time.Minute, clients...) == 0 {
			t.Error("no swap succeeded")
		}
	})
}

// rig is a register "k" with the value "one", a client that may fail, and one that does not.
type rig struct {
	servers       *memstore.Servers
	client        *memstore.Client
	faulty, other store.Store
	v             store.Version
}

func newRig(t *testing.T) *rig {
	r := &rig{servers: memstore.New(1), v: none.Next(1)}
	r.client = r.servers.Client(1)
	r.faulty, r.other = Over(r.client), Over(r.servers.Client(2))
	must(t, r.other.Swap(t.Context(), "k", none, r.v, []byte("one")))
	return r
}

// atEachStep runs a test once for each operation of the faulty client, with event called just before that operation.
func atEachStep(t *testing.T, test func(r *rig, arm func(event func() memstore.Fate))) {
	for step, reached := 1, true; reached; step++ {
		r, count := newRig(t), 0
		reached = false
		test(r, func(event func() memstore.Fate) {
			r.client.SetHook(func(memstore.Op) memstore.Fate {
				if count++; count != step {
					return memstore.Succeed
				}
				reached = true
				return event()
			})
		})
	}
}

func TestEveryCallCanBeRepeatedAfterAFaultAtAnyStep(t *testing.T) {
	ctx := t.Context()
	for _, fate := range []memstore.Fate{memstore.Fail, memstore.LoseReply, memstore.Held} {
		atEachStep(t, func(r *rig, arm func(func() memstore.Fate)) {
			twice := func(call func() error) {
				t.Helper()
				if call() != nil {
					must(t, call())
				}
			}
			must(t, storetest.Put(ctx, r.other, "f", []byte("f")))
			must(t, storetest.Put(ctx, r.other, "g", []byte("g")))
			arm(func() memstore.Fate { return fate })
			v1 := none.Next(1)
			v2 := v1.Next(2)
			twice(func() error { return r.faulty.Swap(ctx, "new", none, v1, []byte("1")) })
			storetest.WantRecord(t, r.other, "new", v1, []byte("1"))
			twice(func() error { return r.faulty.Swap(ctx, "new", v1, v2, []byte("2")) })
			twice(func() error { return r.faulty.RemoveIf(ctx, "new", v2, []string{"f", "g"}) })
			storetest.WantRecord(t, r.other, "new", v2, []byte("2"))
			twice(func() error { return r.faulty.Drop(ctx, "new", v2) })
			r.servers.RunLate()
			must(t, r.other.Drop(ctx, "k", r.v))
			entries, err := r.other.List(ctx, "")
			must(t, err)
			for _, entry := range entries {
				if !IsTemporary(entry.Name) {
					t.Fatalf("%s is left", entry.Name)
				}
			}
		})
	}
}

func TestLoadRacesWithSwap(t *testing.T) {
	atEachStep(t, func(r *rig, arm func(func() memstore.Fate)) {
		next := r.v.Next(2)
		arm(func() memstore.Fate {
			must(t, r.other.Swap(t.Context(), "k", r.v, next, []byte("two")))
			return memstore.Succeed
		})
		got, err := r.faulty.Load(t.Context(), "k")
		must(t, err)
		if string(got.Value) != map[store.Version]string{r.v: "one", next: "two"}[got.Version] {
			t.Fatalf("loaded %v", got)
		}
	})
}

func TestTidyingSparesTheValueOfASwapInFlight(t *testing.T) {
	atEachStep(t, func(r *rig, arm func(func() memstore.Fate)) {
		arm(func() memstore.Fate {
			_ = r.other.RemoveIf(t.Context(), "k", r.v, nil)
			return memstore.Succeed
		})
		next := r.v.Next(2)
		must(t, r.faulty.Swap(t.Context(), "k", r.v, next, []byte("two")))
		storetest.WantRecord(t, r.other, "k", next, []byte("two"))
	})
}

func TestDropSparesARegisterMadeMeanwhile(t *testing.T) {
	atEachStep(t, func(r *rig, arm func(func() memstore.Fate)) {
		fresh, made := none.Next(1), false
		arm(func() memstore.Fate {
			made = r.other.Swap(t.Context(), "k", none, fresh, []byte("new")) == nil
			return memstore.Succeed
		})
		must(t, r.faulty.Drop(t.Context(), "k", r.v))
		if made {
			storetest.WantRecord(t, r.other, "k", fresh, []byte("new"))
		}
	})
}

func TestALateRemovalCannotPassATakeover(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	must(t, storetest.Put(ctx, r.other, "f", []byte("f")))
	r.client.SetHook(func(memstore.Op) memstore.Fate { return memstore.Held })
	want(t, r.faulty.RemoveIf(ctx, "k", r.v, []string{"f"}), memstore.ErrInjected)
	must(t, r.other.Swap(ctx, "k", r.v, r.v.Keep(2), nil))
	r.servers.RunLate()
	storetest.WantFile(t, r.other, "f", []byte("f"))
}

func TestTheNextSwapClearsWhatACrashLeft(t *testing.T) {
	atEachStep(t, func(r *rig, arm func(func() memstore.Fate)) {
		arm(func() memstore.Fate { return memstore.DieAfter })
		_ = r.faulty.Swap(t.Context(), "k", r.v, r.v.Next(2), []byte("two"))
		r.servers.PowerCut()
		got, err := r.other.Load(t.Context(), "k")
		must(t, err)
		must(t, r.other.Swap(t.Context(), "k", got.Version, got.Version.Next(3), []byte("three")))
		if files := r.servers.Files(); len(files) != 1 {
			t.Fatalf("left %v", files)
		}
	})
}

func TestAFullStoreStillKeepsRemovesAndDrops(t *testing.T) {
	r, ctx := newRig(t), t.Context()
	must(t, storetest.Put(ctx, r.other, "f", []byte("f")))
	r.servers.SetCapacity(0)
	must(t, r.other.Swap(ctx, "k", none, r.v, []byte("one")))
	want(t, r.other.Swap(ctx, "k", r.v, r.v.Next(2), nil), store.ErrFull)
	kept, before := r.v.Keep(2), r.servers.Counts().Ops
	must(t, r.other.Swap(ctx, "k", r.v, kept, nil))
	must(t, r.other.Holds(ctx, "k", kept))
	must(t, r.other.Touch(ctx, "k", kept))
	if ops := r.servers.Counts().Ops - before; ops != 3 {
		t.Fatalf("Keep, Holds and Touch took %d operations", ops)
	}
	must(t, r.other.RemoveIf(ctx, "k", kept, []string{"f", "g"}))
	must(t, r.other.Drop(ctx, "k", kept))
	if left := storetest.Walk(t, r.other, ""); len(left) > 0 {
		t.Fatalf("left %v", left)
	}
}

func TestNoFlippedBitCostsTheValue(t *testing.T) {
	r := newRig(t)
	file := r.servers.Files()[0]
	for bit := range file.Size * 8 {
		must(t, r.servers.FlipBit(file.Name, bit))
		storetest.WantRecord(t, r.other, "k", r.v, []byte("one"))
		must(t, r.servers.FlipBit(file.Name, bit))
	}
	must(t, r.servers.Truncate(file.Name, file.Size/2))
	storetest.WantRecord(t, r.other, "k", r.v, []byte("one"))

	must(t, r.servers.FlipBit(file.Name, 8*8+1))
	_, err := r.other.Load(t.Context(), "k")
	if !errors.Is(err, errors.ErrUnsupported) || !strings.Contains(err.Error(), "format 3") {
		t.Fatalf("an unknown format gave %v", err)
	}
	must(t, r.servers.Delete(file.Name))
	if _, err = r.other.Load(t.Context(), "k"); !errors.Is(err, store.ErrDamaged) || errors.Is(err, fs.ErrNotExist) {
		t.Fatalf("a missing value gave %v", err)
	}
}

func TestAValueIsBoundToItsKey(t *testing.T) {
	r := newRig(t)
	must(t, r.client.Rename(t.Context(), "k", "other"))
	_, err := r.other.Load(t.Context(), "other")
	want(t, err, store.ErrDamaged)
}

func FuzzDecode(f *testing.F) {
	f.Add(valueName{1, 2, 3, 4}.String(), encode("k", 3, []byte("four")))
	f.Fuzz(func(t *testing.T, name string, p []byte) {
		if n, ok := parseValueName(name); ok && n.String() != name {
			t.Fatalf("%q parses as %v", name, n)
		}
		if value, err := decode("k", 3, p); err == nil && !bytes.Equal(encode("k", 3, value), p) {
			t.Fatal("accepted bytes that encode would not write")
		}
	})
}

// overtaken is an NFS client that has just looked a directory up when another client renames it: its listing and what
// it does inside follow the directory to the new name.
type overtaken struct {
	store.Tree
	from     string
	overtake func() (to string)
	to       string
}

func (o *overtaken) List(ctx context.Context, dir string) ([]store.Entry, error) {
	if dir == o.from {
		o.to = o.overtake()
		dir = o.to
	}
	return o.Tree.List(ctx, dir)
}

func (o *overtaken) Remove(ctx context.Context, name string) error {
	return o.Tree.Remove(ctx, strings.Replace(name, o.from, o.to, 1))
}

func TestAHolderThatIsOvertakenWhileItTidiesSparesTheNewValue(t *testing.T) {
	ctx, servers, old := t.Context(), memstore.New(1), none.Next(1)
	successor, fenced := Over(servers.Client(1)), old.Keep(2)
	current := fenced.Next(3)
	must(t, successor.Swap(ctx, "k", none, old, []byte("one")))
	tree := &overtaken{Tree: servers.Client(2), from: versionDir("k", State{Version: old}), overtake: func() string {
		must(t, errors.Join(successor.Swap(ctx, "k", old, fenced, nil), successor.Swap(ctx, "k", fenced, current, []byte("two"))))
		return versionDir("k", State{Version: current})
	}}
	want(t, Over(tree).RemoveIf(ctx, "k", old, nil), store.ErrConflict)
	storetest.WantRecord(t, successor, "k", current, []byte("two"))
}
