package lun

import (
	"bytes"
	"errors"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

const familySize = 128 * kib

// TestGatewaysRaceOverOneFamily has several gateways snapshot, clone, overwrite, delete and repair related LUNs at
// the same time, on a store that delays calls and loses replies. No disk may lose a byte, and no file may be left.
func TestGatewaysRaceOverOneFamily(t *testing.T) {
	first, runs := testseed.Get(t), uint64(10)
	if testing.Short() {
		runs = 3
	}
	for seed := first; seed < first+runs && !t.Failed(); seed++ {
		withSeededRig(t, seed, func(r *rig) {
			f := &family{snapshots: map[string][]byte{}}
			var all []*relative
			for i := range 4 {
				m := &relative{family: f, gateway: r.gateway(), name: fmt.Sprint("g", i), rng: rand.New(rand.NewPCG(seed, uint64(i)))}
				m.client.SetPlan(memstore.Plan{LoseReply: 0.005, Delay: 0.05, MaxDelay: 200 * time.Millisecond, Latency: time.Millisecond})
				all = append(all, m)
			}
			var running []func() error
			for _, m := range all {
				running = append(running, inBackground(m.live))
			}
			for _, wait := range running {
				if err := wait(); err != nil {
					r.Errorf("HDFSLUN_SEED=%d: %v", seed, err)
				}
			}
			if g := r.gateway(); !r.Failed() {
				_, err := g.Check(ctx, CheckOptions{Repair: true}) // a race may leave a file to the next sweep
				r.ok(err)
				r.expectEmpty(g)
			}
		})
	}
}

// family is the contents of the snapshots that exist or lately did, by NAME@SNAPSHOT.
type family struct {
	mu        sync.Mutex
	snapshots map[string][]byte
	recent    []string
}

func (f *family) add(name string, contents []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.snapshots[name], f.recent = slices.Clone(contents), append(f.recent[max(0, len(f.recent)-5):], name)
}

func (f *family) pick(rng *rand.Rand) (name string, contents []byte) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if len(f.recent) == 0 {
		return "none@none", nil
	}
	name = f.recent[rng.IntN(len(f.recent))]
	return name, slices.Clone(f.snapshots[name])
}

// relative is a gateway that has one LUN of the family at a time.
type relative struct {
	*family
	*gateway
	name string
	rng  *rand.Rand
}

func (m *relative) live() error {
	for generation := range 5 {
		name := fmt.Sprint(m.name, "-", generation)
		contents, err := m.makeLUN(name)
		if err == nil {
			err = m.use(name, contents)
		}
		if err == nil {
			err = m.Delete(ctx, name)
		}
		if err != nil {
			return fmt.Errorf("LUN %s: %w", name, err)
		}
	}
	return nil
}

// makeLUN clones a snapshot that its owner may be deleting, and failing that starts a new line.
func (m *relative) makeLUN(name string) ([]byte, error) {
	for range 3 {
		origin, contents := m.pick(m.rng)
		parent, snapshot, _ := strings.Cut(origin, "@")
		if _, err := m.Clone(ctx, parent, snapshot, name); !errors.Is(err, ErrNotFound) {
			return contents, err
		}
	}
	_, err := m.Create(ctx, name, Spec{Size: familySize, ChunkSize: 16 * kib})
	return make([]byte, familySize), err
}

func (m *relative) use(name string, contents []byte) error {
	l, err := m.tryOpen(name, Options{})
	if err != nil {
		return err
	}
	own := map[string][]byte{}
	for step := 0; step < 20 && err == nil; step++ {
		switch n := m.rng.IntN(10); {
		case n < 4:
			off := m.rng.IntN(familySize/BlockSize) * BlockSize
			p := contents[off:min(off+BlockSize<<m.rng.IntN(5), familySize)]
			fillSectors(p, off/sector, stamp(m.rng.Uint32()))
			err = l.WriteAt(ctx, p, int64(off))
		case n < 6:
			snapshot := fmt.Sprint("s", step)
			own[snapshot] = slices.Clone(contents)
			m.add(name+"@"+snapshot, contents)
			_, err = l.Snapshot(ctx, snapshot)
		case n < 8 && len(own) > 0:
			snapshot := slices.Sorted(maps.Keys(own))[m.rng.IntN(len(own))]
			err = errors.Join(m.verifySnapshot(name, snapshot, own[snapshot]), l.DeleteSnapshot(ctx, snapshot))
			delete(own, snapshot)
		case n < 9:
			err = l.Compact(ctx)
		default:
			_, err = m.ownerless.Sweep(ctx, true)
		}
		err = errors.Join(err, expectStamps(l, contents))
	}
	return errors.Join(err, l.Close(ctx))
}

func (m *relative) verifySnapshot(name, snapshot string, want []byte) error {
	l, err := m.OpenSnapshot(ctx, name, snapshot)
	if err != nil {
		return err
	}
	defer l.Abandon()
	return expectStamps(l, want)
}

func expectStamps(l *LUN, want []byte) error {
	got := make([]byte, len(want))
	if err := l.ReadAt(ctx, got, 0); err != nil {
		return fmt.Errorf("reading %s: %w", l.Info().Name, err)
	} else if !bytes.Equal(got, want) {
		return fmt.Errorf("%s has wrong data", l.Info().Name)
	}
	return nil
}
