package storetest

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

// Race has clients load, swap, check and drop one register at random for a while, amid whatever faults the caller
// arranges, and fails the test if their answers fit no single order. It returns how many swaps succeeded.
func Race(t *testing.T, seed uint64, duration time.Duration, clients ...store.Store) (swaps int) {
	h := &history{t: t, facts: map[store.Version]*fact{}}
	var wg sync.WaitGroup
	for i, st := range clients {
		wg.Go(func() {
			rng := rand.New(rand.NewPCG(seed, uint64(i)))
			for end := time.Now().Add(duration); time.Now().Before(end) && !t.Failed(); {
				h.play(st, rng)
				time.Sleep(time.Duration(rng.Int64N(int64(200 * time.Millisecond))))
			}
		})
	}
	wg.Wait()
	return h.swaps
}

// fact is what is known of a version. Times are ticks of the history, and zero is never.
type fact struct {
	parent, root, child *fact
	value               string
	seen, ended         int
	returned            bool // its Swap has
	dropTried           bool // of a root: someone has tried to drop it or a descendant
}

type history struct {
	t     *testing.T
	mu    sync.Mutex
	now   int
	swaps int
	facts map[store.Version]*fact
}

// tick runs f under the lock, at a new time which it returns.
func (h *history) tick(f func()) int {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.now++
	f()
	return h.now
}

func (h *history) play(st store.Store, rng *rand.Rand) {
	ctx, start := h.t.Context(), h.tick(func() {})
	record, err := st.Load(ctx, key)
	if errors.Is(err, store.ErrDamaged) {
		h.t.Errorf("load: %v", err)
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return
	}
	v := record.Version
	h.tick(func() {
		if h.saw(v, start); v != none && h.facts[v].value != string(record.Value) {
			h.t.Errorf("%v has the value %q", v, record.Value)
		}
	})
	time.Sleep(time.Duration(rng.Int64N(int64(100 * time.Millisecond))))
	start = h.tick(func() {})
	switch action := rng.IntN(10); {
	case v == none || action < 3:
		h.swap(st, v, v.Next(v.Number+1), start)
	case action < 5:
		h.swap(st, v, v.Keep(v.Number+1), start)
	case action < 7 && st.Holds(ctx, key, v) == nil, action == 7 && st.Touch(ctx, key, v) == nil:
		h.tick(func() { h.saw(v, start) })
	case action > 7:
		// A creation that is still under way may be repeated, and would rightly succeed again after a drop.
		var safe bool
		h.tick(func() {
			root := h.facts[v].root
			safe, root.dropTried = root.returned, root.returned
		})
		if safe && st.Drop(ctx, key, v) == nil {
			h.tick(func() { h.end(h.facts[v]) })
		}
	}
}

func (h *history) swap(st store.Store, old, next store.Version, start int) {
	f := &fact{value: fmt.Sprint(next.Value)}
	h.tick(func() {
		if f.parent, f.root, h.facts[next] = h.facts[old], f, f; old != none {
			f.root = f.parent.root
		}
	})
	err := st.Swap(h.t.Context(), key, old, next, []byte(f.value))
	if err != nil && old != none {
		err = st.Swap(h.t.Context(), key, old, next, []byte(f.value))
	}
	h.tick(func() {
		if f.returned = true; err == nil {
			h.saw(next, start)
			h.swaps++
		}
	})
}

func (h *history) end(f *fact) {
	if f.ended == 0 {
		f.ended = h.now
	}
}

// saw records that a call that began at start found v current.
func (h *history) saw(v store.Version, start int) {
	f := h.facts[v]
	for other, o := range h.facts {
		if o.seen != 0 && o.seen < start && !o.root.dropTried && (f == nil || f.root != o.root) {
			h.t.Errorf("%v was lost with no drop, and %v is current", other, v)
		}
	}
	if f == nil {
		return
	}
	if f.ended != 0 && f.ended < start {
		h.t.Errorf("%v came back after it was replaced or dropped", v)
	}
	if f.seen == 0 {
		f.seen = h.now
	}
	if p := f.parent; p != nil {
		if p.child != nil && p.child != f {
			h.t.Errorf("%v is the second successor of one version", v)
		}
		p.child = f
		h.end(p)
	}
}
