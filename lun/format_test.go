package lun

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/gc"
)

// editJSON changes a register as a later program might.
func (g *gateway) editJSON(key string, edit func(value map[string]any)) {
	g.rig.Helper()
	record, err := g.store.Store.Load(ctx, key)
	g.rig.ok(err)
	var value map[string]any
	decoder := json.NewDecoder(bytes.NewReader(record.Value))
	decoder.UseNumber()
	g.rig.ok(decoder.Decode(&value))
	edit(value)
	stored, err := json.Marshal(value)
	g.rig.ok(errors.Join(err, g.store.Store.Swap(ctx, key, record.Version, record.Version.Next(record.Version.Number+1), stored)))
}

func (g *gateway) stored(key string) string {
	record, err := g.store.Store.Load(ctx, key)
	g.rig.ok(err)
	return string(record.Value)
}

func TestUnknownFeatureForbidsWhatItSays(t *testing.T) {
	for need, allowed := range map[string]struct{ read, write bool }{"read": {}, "someday": {}, "write": {read: true}, "ignore": {true, true}} {
		for _, ofStore := range []bool{false, true} {
			withRig(t, func(r *rig) {
				f := r.parentAndClone()
				key := f.entry("a").ID().HeadKey()
				if ofStore {
					key = format.CatalogKey
				}
				f.editJSON(key, func(value map[string]any) { value["features"] = map[string]string{"levitation": need} })
				judge := func(what string, allowed bool, err error) {
					if allowed && err != nil || !allowed && (!errors.Is(err, ErrFormat) || !strings.Contains(err.Error(), "levitation")) {
						r.Errorf("with a feature of %s that is needed to %s, %s gives %v", key, need, what, err)
					}
				}
				closed := func(l *LUN, err error) error {
					if err != nil {
						return err
					}
					return l.Close(ctx)
				}
				before := r.servers.Files()
				judge("reading a snapshot", allowed.read, closed(f.OpenSnapshot(ctx, "a", "s")))
				judge("opening", allowed.write, closed(f.Open(ctx, "a", Options{})))
				judge("a rollback", allowed.write, f.Rollback(ctx, "a", "s"))
				_, err := f.Clone(ctx, "a", "s", "c")
				judge("cloning", allowed.write, err)
				_, err = f.List(ctx)
				judge("listing", allowed.read || !ofStore, err)
				if !allowed.write {
					judge("deleting", false, f.Delete(ctx, "a"))
					_, _ = f.Check(ctx, CheckOptions{Repair: true, Names: []string{"a"}})
					unchanged := func(file memstore.File) bool {
						return strings.Contains(file.Name, "cop") || budget.Owns(file.Name) || slices.Contains(r.servers.Files(), file)
					}
					if slices.ContainsFunc(before, func(file memstore.File) bool { return !unchanged(file) }) {
						r.Errorf("the store was changed in spite of a feature of %s that is needed to %s", key, need)
					}
				}
				judge("opening another LUN", allowed.write || !ofStore, closed(f.Open(ctx, "b", Options{})))
				if !strings.Contains(f.stored(key), "levitation") {
					r.Error("the feature was dropped")
				}
			})
		}
	}
}

func TestUnknownFieldsSurviveRewrites(t *testing.T) {
	withRig(t, func(r *rig) {
		f := r.parentAndClone()
		head := f.entry("a").ID().HeadKey()
		f.editJSON(format.CatalogKey, func(value map[string]any) {
			value["top"] = json.Number("18446744073709551615")
			value["luns"].([]any)[0].(map[string]any)["of_a"] = []string{"x"}
			value["luns"].([]any)[1].(map[string]any)["of_b"] = true
		})
		f.editJSON(head, func(value map[string]any) {
			root := value["root"].(map[string]any)
			value["of_head"], root["of_root"], root["checkpoint"].(map[string]any)["of_checkpoint"] = 1, 2, 3
		})
		l := f.open("a", Options{})
		r.store(l, 0, BlockSize)
		r.ok(errors.Join(l.Compact(ctx), l.Close(ctx), f.Rename(ctx, "a", "c"), f.Delete(ctx, "b")))
		both := f.stored(format.CatalogKey) + f.stored(head)
		for field, want := range map[string]bool{
			`"top":18446744073709551615`: true, `"of_a":["x"]`: true, `"of_head":1`: true, `"of_root":2`: true,
			"of_b": false, "of_checkpoint": false, // what they belonged to is gone
		} {
			if strings.Contains(both, field) != want {
				r.Errorf("%s should be there: %t, in %s", field, want, both)
			}
		}
	})
}

func TestFormatRisesOnlyWhenAsked(t *testing.T) {
	withRig(t, func(r *rig) {
		r.format = 1
		f := r.parentAndClone()
		f.newFormat = FormatVersion
		_, err := f.Create(ctx, "c", Spec{Size: mib})
		r.ok(err)
		f.check(CheckOptions{Repair: true})
		f.expectAll()
		for _, key := range []string{format.CatalogKey, f.entry("a").ID().HeadKey(), f.entry("c").ID().HeadKey()} {
			if value := f.stored(key); !strings.HasPrefix(value, `{"format":1,`) {
				r.Fatal(value)
			}
		}
	})
}

func TestUpgradeSurvivesAKillAtAnyPointAndRewritesNoData(t *testing.T) {
	step := int64(1)
	if testing.Short() {
		step = 11
	}
	for calls, finished := int64(1), false; !finished; calls += step {
		withRig(t, func(r *rig) {
			r.format = 1
			f := r.parentAndClone()
			data := r.files(format.KindChunk)
			g := r.gatewayOn(f.restart().machine, 0)
			g.dieAfter(calls)
			_, err := g.Upgrade(g.alive)
			finished = err == nil && !g.client.Dead()
			f.gateway = g.restart()
			f.expectAll()
			result, err := f.Upgrade(ctx)
			if r.ok(err); len(result.Later) > 0 || strings.Contains(f.stored(format.CatalogKey), `"snapshots"`) {
				r.Fatalf("%+v, %s", result, f.stored(format.CatalogKey))
			}
			f.expectAll()
			if slices.ContainsFunc(r.files(format.KindChunk), func(file memstore.File) bool { return !slices.Contains(data, file) }) {
				r.Fatal("a chunk was written")
			}
		})
	}
}

func TestUpgradeWorksBesideOwnersAndWaitsForOlderOnes(t *testing.T) {
	withRig(t, func(r *rig) {
		r.format = 1
		owner, admin := r.gateway(), r.gateway()
		l := owner.create(Spec{Size: mib}, Options{})
		want := r.store(l, 0, chunk)
		r.snapshot(l, "before")
		refused := func(phrase string) {
			r.Helper()
			time.Sleep(5 * time.Second)
			_, err := admin.Upgrade(ctx)
			version, _ := admin.Format(ctx)
			if _, owned := errors.AsType[*OwnedError](err); !owned || !strings.Contains(err.Error(), phrase) || version != 1 {
				r.Fatalf("format %d: %v", version, err)
			}
		}
		knows := func(version int) {
			r.ok(l.writer.owner.Change(ctx, func(h *format.Head) {
				self := *h.Owner
				self.Knows, h.Owner = version, &self
			}))
		}
		knows(0)
		refused("which is an older")
		knows(FormatVersion)
		owner.SetOlderStandby("gw2")
		refused("standby gw2")
		owner.SetOlderStandby("")
		time.Sleep(5 * time.Second)

		result, err := admin.Upgrade(ctx)
		if r.ok(err); result.From != 1 || result.To != FormatVersion || !slices.Equal(result.Later, []string{"a"}) {
			r.Fatalf("%+v", result)
		}
		r.store(l, 0, chunk)
		r.snapshot(l, "after")
		time.Sleep(gc.SweepEvery)
		info, err := admin.Info(ctx, "a")
		if r.ok(err); len(info.Snapshots) != 2 || strings.Contains(admin.stored(format.CatalogKey), "before") {
			r.Fatalf("%+v, %s", info, admin.stored(format.CatalogKey))
		}
		s, err := admin.OpenSnapshot(ctx, "a", "before")
		r.ok(err)
		defer s.Abandon()
		r.expect(s, 0, want)
	})
}

func TestChangeToASnapshotCostsTheSameAmongMany(t *testing.T) {
	withRig(t, func(r *rig) {
		many := 1000
		if testing.Short() {
			many = 300
		}
		g := r.gateway()
		l := g.create(Spec{Size: 8 * chunk}, Options{})
		r.store(l, 0, 8*chunk)
		add := func(i int) {
			r.store(l, int64(i%8)*chunk, BlockSize)
			r.snapshot(l, fmt.Sprint("s", i))
		}
		// cost returns the calls that it takes a gateway with nothing in its caches to add and delete some.
		cost := func(have int) (calls int64, catalogWrites int64) {
			g = g.restart()
			l = g.open("a", Options{})
			var all, catalog atomic.Int64
			g.client.SetHook(func(op memstore.Op) memstore.Fate {
				if all.Add(1); op.Kind == memstore.OpWrite && strings.Contains(op.Name, "catalog") {
					catalog.Add(1)
				}
				return memstore.ByPlan
			})
			for i := range 5 {
				add(have + i)
				r.ok(l.DeleteSnapshot(ctx, fmt.Sprint("s", have/2+i)))
			}
			return all.Load(), catalog.Load()
		}
		for i := range 10 {
			add(i)
		}
		amongTen, _ := cost(10)
		for i := 15; i < many; i++ {
			add(i)
		}
		if amongMany, catalogWrites := cost(many); amongMany > amongTen*3/2 || catalogWrites > 0 {
			r.Fatalf("%d calls among ten, %d among %d, and %d writes to the catalog", amongTen, amongMany, many, catalogWrites)
		}
	})
}

func TestSnapshotsOfDifferentLUNsDoNotContend(t *testing.T) {
	withRig(t, func(r *rig) {
		var luns []*LUN
		for i := range 48 {
			g, name := r.gateway(), fmt.Sprint("d", i)
			_, err := g.Create(ctx, name, Spec{Size: mib})
			r.ok(err)
			luns = append(luns, g.open(name, Options{}))
			g.client.SetPlan(memstore.Plan{Latency: time.Millisecond})
		}
		time.Sleep(time.Minute)
		round := func(luns []*LUN, name string) time.Duration {
			began := time.Now()
			var done []func() error
			for _, l := range luns {
				done = append(done, inBackground(func() error {
					_, err := l.Snapshot(ctx, name)
					return errors.Join(err, l.DeleteSnapshot(ctx, name))
				}))
			}
			for _, result := range done {
				r.ok(result())
			}
			return time.Since(began)
		}
		if alone, together := round(luns[:1], "a"), round(luns, "b"); together > 2*alone {
			r.Fatalf("one takes %v of virtual time, and all at once %v", alone, together)
		}
	})
}
