package array

import (
	"io/fs"
	"math/rand/v2"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func TestSuite(t *testing.T) {
	storetest.Store(t, func(t *testing.T) func() store.Store {
		r := newRig(t, 1, 3)
		return func() store.Store { return r.open(0, 1, 2) }
	})
}

func TestRacingClientsAmidFaults(t *testing.T) {
	seed := testseed.Get(t)
	for name, plan := range map[string]memstore.Plan{
		"Outages": {Delay: 0.1, MaxDelay: 50 * time.Millisecond},
		"Pauses":  {Delay: 0.03, MaxDelay: 2 * time.Second},
		"Faults":  {Fail: 0.004, LoseReply: 0.004, Late: 0.008, Delay: 0.1, Freeze: 0.001, CutOff: 0.001, MaxDelay: 300 * time.Millisecond},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) { raceAmidFaults(t, seed, plan) })
		})
	}
}

func raceAmidFaults(t *testing.T, seed uint64, plan memstore.Plan) {
	turns, turn := 24, 20*time.Second
	if testing.Short() {
		turns = 6
	}
	r, rng := newRig(t, seed, 3), rand.New(rand.NewPCG(seed, 0))
	a := r.open(0, 1, 2)
	clients := []store.Store{a, r.open(2, 0, 1), r.open(1, 2, 0)}
	for i := range 3 {
		r.all(i, func(c *memstore.Client) { c.SetPlan(plan) })
	}
	var chaos sync.WaitGroup
	chaos.Go(func() {
		for i := range turns {
			[]func(int){r.lose, r.hang, r.restore}[rng.IntN(3)](i % 3)
			time.Sleep(turn)
			r.restore(i % 3)
		}
	})
	if swaps := storetest.Race(t, seed, time.Duration(turns)*turn, clients...); swaps < turns/2 {
		t.Errorf("only %d swaps succeeded", swaps)
	}
	chaos.Wait()
	for i := range 3 {
		r.all(i, func(c *memstore.Client) { c.SetPlan(memstore.Plan{}) })
	}
	time.Sleep(time.Minute)
	r.repair(a)
	must(t, a.Remove(t.Context(), "keys"))
	r.wantOnlyMarkers()
}

func TestAStaleMemberBringsNothingBack(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		ctx := r.Context()
		old, dropped := r.swap(a, "d/kept", none, "old"), r.swap(a, "d/dropped", none, "old")
		r.lose(victim)
		current := r.swap(a, "d/kept", old, "new")
		must(r, a.Drop(ctx, "d/dropped", dropped))
		r.restore(victim)
		b := r.open(0, 1, 2)
		r.lose((victim + 1) % 3)
		want(r, b.Holds(ctx, "d/kept", old), store.ErrConflict)
		storetest.WantRecord(r, b, "d/kept", current, []byte("new"))
		if names, err := b.List(ctx, "d"); err != nil || len(names) != 1 {
			r.Fatalf("listed %v, %v", names, err)
		}
		_, err := b.Load(ctx, "d/dropped")
		want(r, err, fs.ErrNotExist)
		must(r, b.Drop(ctx, "d/kept", current))
		r.restore((victim + 1) % 3)
		r.repair(b)
		r.wantOnlyMarkers()
	})
}

func TestAMemberRestoredFromBackupIsOutvoted(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		old, dropped := r.swap(a, "kept", none, "old"), r.swap(a, "dropped", none, "old")
		rollBack := r.backUp(victim)
		current := r.swap(a, "kept", old, "new")
		must(r, a.Drop(r.Context(), "dropped", dropped))
		r.fill(a, "f", 9)
		rollBack()
		for range 2 {
			storetest.WantRecord(r, a, "kept", current, []byte("new"))
			_, err := a.Load(r.Context(), "dropped")
			want(r, err, fs.ErrNotExist)
			r.wantFilled(a, "f", 9)
			r.repair(a)
		}
	})
}

func TestHoldsIsOneRoundAndLeavesAHungMemberBehind(t *testing.T) {
	eachMember(t, func(r *rig, a *Array, victim int) {
		v := r.swap(a, "k", none, "one")
		for i := range 3 {
			r.all(i, func(c *memstore.Client) { c.SetPlan(memstore.Plan{Latency: time.Millisecond}) })
		}
		r.hang(victim)
		start := time.Now()
		must(r, a.Holds(r.Context(), "k", v))
		if took := time.Since(start); took != time.Millisecond {
			r.Fatalf("it took %v of simulated time", took)
		}
	})
}

func TestAMinorityDecidesNothing(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		v := r.swap(a, "k", none, "one")
		r.lose(0)
		r.hang(1)
		_, err := a.Load(r.Context(), "k")
		wantUnwell(r, err, a.Holds(r.Context(), "k", v), a.Swap(r.Context(), "k", v, v.Keep(2), nil), a.Drop(r.Context(), "k", v))
		r.restore(0)
		must(r, a.Holds(r.Context(), "k", v))
	})
}

func TestARemovalThatASwapOvertakesRemovesNothing(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		v, b := r.swap(a, "k", none, "one"), r.open(0, 1, 2)
		r.fill(a, "f", 2)
		for i := range 3 {
			r.wires[i][0].SetHook(func(op memstore.Op) memstore.Fate {
				if strings.HasSuffix(op.Name, "/f0") {
					time.Sleep(time.Second)
				}
				return memstore.Succeed
			})
		}
		time.AfterFunc(time.Millisecond, func() { r.swap(b, "k", v, "two") })
		want(r, a.RemoveIf(r.Context(), "k", v, []string{"f0", "f1"}), store.ErrConflict)
		if len(r.holders("f0")) != 2 || len(r.holders("f1")) != 2 {
			r.Fatal("a replaced holder removed a replica")
		}
	})
}

func TestFullMembersStillKeepAndDrop(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		ctx, v := r.Context(), r.swap(a, "k", none, "one")
		r.fill(a, "f", 2)
		r.filers[0].SetCapacity(0)
		r.filers[1].SetCapacity(0)
		want(r, storetest.Put(ctx, a, "g", []byte("g")), store.ErrFull)
		want(r, a.Swap(ctx, "k", v, v.Next(2), []byte("two")), store.ErrFull)
		storetest.WantRecord(r, r.open(1, 2), "k", v, []byte("one"))
		kept := v.Keep(2)
		must(r, a.Swap(ctx, "k", v, kept, nil))
		must(r, a.RemoveIf(ctx, "k", kept, []string{"f0", "f1"}))
		must(r, a.Drop(ctx, "k", kept))
		must(r, a.Prune(ctx, ""))
		r.wantOnlyMarkers()
	})
}
