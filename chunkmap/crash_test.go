package chunkmap

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/nvramsim"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

type state struct {
	entries model
	label   Label
}

func (s state) equal(other state) bool {
	return s.label == other.label && maps.Equal(s.entries, other.entries)
}

func stateOf(t *testing.T, table *Table) state { return state{contents(t, table), table.Label()} }

// recovered opens an image, and returns what it holds. With again, it also gives that a crash at each step.
func recovered(t *testing.T, image *nvramsim.Memory, again bool) (states []state) {
	var images []*nvramsim.Memory
	if again {
		image.Step = func() { images = append(images, image.Crash()) }
	}
	table := openOn(t, image)
	defer table.Close()
	for _, image := range images {
		states = append(states, recovered(t, image, false)...)
	}
	return append(states, stateOf(t, table))
}

func relabel(change func(*Label)) func(*Table) error {
	return func(table *Table) error {
		label := table.Label()
		change(&label)
		return table.SetLabel(label)
	}
}

func put(chunk uint64, e Entry) func(*Table) error {
	return func(table *Table) error { return table.Put(chunk, e) }
}

func remove(chunk uint64) func(*Table) error {
	return func(table *Table) error {
		table.Delete(chunk)
		return nil
	}
}

// changes run one after another on a table whose first page is full.
var changes = []struct {
	name   string
	record bool // off DAX, a power cut may drop it
	do     func(*Table) error
}{
	{"insert into a new page", true, put(1<<47, Entry{1, 2, 3, 4})},
	{"insert", true, put(1<<47+1, Entry{1, 2, 3, 4})},
	{"update in a full page", true, put(7, Entry{5, 6, 7, 8})},
	{"update again", true, put(7, Entry{9, 10, 11, 12})},
	{"update in place", true, put(7, Entry{9, 10, 11, 13})},
	{"delete", true, remove(1 << 47)},
	{"delete a page's last", true, remove(1<<47 + 1)},
	{"insert into a reused page", true, put(1<<40, Entry{1, 2, 3, 4})},
	{"first label", false, relabel(func(l *Label) { *l = Label{LUN: [16]byte{1, 15: 2}, Epoch: 1, Name: "disk0"} })},
	{"position", false, relabel(func(l *Label) { l.Position = 1 << 40 })},
	{"epoch", false, relabel(func(l *Label) { l.Epoch++ })},
	{"epoch and position", false, relabel(func(l *Label) { l.Epoch, l.Position = 9, 9 })},
	{"rename", false, relabel(func(l *Label) { l.Name = strings.Repeat("n", maxName) })},
	{"reset", false, (*Table).Reset},
}

func TestACrashBetweenAnyTwoStoresLeavesTheOldOrTheNew(t *testing.T) {
	seed := testseed.Get(t)
	for _, dax := range []bool{true, false} {
		memory := nvramsim.New(seed, dax)
		table := openOn(t, memory)
		fill(t, table, regionChunks, 1)
		for _, change := range changes {
			t.Run(fmt.Sprintf("%s/%s", memory.Persistence(), change.name), func(t *testing.T) {
				must(t, table.Sync())
				before := stateOf(t, table)
				var images []*nvramsim.Memory
				memory.Step = func() {
					images = append(images, memory.Kill())
					for n := 0; n < 1 || n < 16 && change.record; n++ {
						if dax || !change.record {
							images = append(images, memory.Crash())
						}
					}
				}
				must(t, change.do(table))
				memory.Step = nil
				after := stateOf(t, table)
				if before.equal(after) || len(images) == 0 {
					t.Fatal("nothing changed")
				}
				for i, image := range images {
					// Recovery from a cut in the label takes many steps, so only some are crashed again.
					again := change.record && dax || !change.record && len(images) < 500 && i%8 == 1
					for _, got := range recovered(t, image, again) {
						if !got.equal(before) && !got.equal(after) {
							t.Fatalf("image %d of %d has %d entries and %+v", i, len(images), len(got.entries), got.label)
						}
					}
				}
				if !dax {
					must(t, table.Sync())
				}
				for range 16 {
					if !recovered(t, memory.Crash(), false)[0].equal(after) {
						t.Fatal("a finished change was lost")
					}
				}
			})
		}
		must(t, table.Close())
	}
}

// history is what a power cut may leave off DAX.
type history struct {
	current model
	since   map[uint64][]Entry // for each chunk changed since the last Sync, the entries that it has had
	labels  []Label
}

func (h *history) change(chunk uint64, e Entry) {
	h.since[chunk] = append(h.since[chunk], h.current[chunk], e)
	if h.current[chunk] = e; e.File == 0 {
		delete(h.current, chunk)
	}
}

func (h *history) check(t *testing.T, got state) {
	t.Helper()
	for chunk, e := range got.entries {
		if e != h.current[chunk] && !slices.Contains(h.since[chunk], e) {
			t.Fatalf("chunk %d has %v, which it has not had since the last sync", chunk, e)
		}
	}
	for chunk := range h.current {
		if _, ok := got.entries[chunk]; !ok && h.since[chunk] == nil {
			t.Fatalf("chunk %d was synced, and is lost", chunk)
		}
	}
	if !slices.Contains(h.labels, got.label) {
		t.Fatalf("the label %+v is none of %+v", got.label, h.labels)
	}
}

func (h *history) act(t *testing.T, table *Table, random *rand.Rand) {
	// Few chunks in each region, so that pages often change hands.
	chunk := random.Uint64N(6)*regionChunks + random.Uint64N(2)*50
	switch n := random.IntN(100); {
	case n < 45:
		h.change(chunk, randomEntry(random))
		must(t, table.Put(chunk, h.current[chunk]))
	case n < 88:
		h.change(chunk, Entry{})
		table.Delete(chunk)
	case n < 96:
		must(t, table.SetLabel(Label{Position: random.Uint64()}))
		h.labels = append(h.labels, table.Label())
	default:
		must(t, table.Sync())
		clear(h.since)
		h.labels = []Label{table.Label()}
	}
}

func TestAPowerCutOffDAXNeverInventsAnEntry(t *testing.T) {
	random := testseed.Rand(t)
	memory := nvramsim.New(random.Uint64(), false)
	table := openOn(t, memory)
	for range 1500 {
		must(t, table.Sync())
		h := history{current: contents(t, table), since: map[uint64][]Entry{}, labels: []Label{table.Label()}}
		for range 2 { // the second cut may bring back what the first recovery dropped
			for range random.IntN(40) {
				h.act(t, table, random)
			}
			must(t, table.Close())
			memory = memory.Crash()
			table = openOn(t, memory)
			if table.Discarded() != "" {
				t.Fatal(table.Discarded())
			}
			h.check(t, stateOf(t, table))
			h.current = contents(t, table)
		}
	}
	must(t, table.Close())
}

// A killed process can leave a store in the processor's cache, where the next one sees it but a power cut loses it.
func TestWhatOpenFindsAfterAKillSurvivesAPowerCutOnDAX(t *testing.T) {
	memory := nvramsim.New(testseed.Get(t), true)
	table := openOn(t, memory)
	defer table.Close()
	var images []*nvramsim.Memory
	memory.Step = func() { images = append(images, memory.Kill()) }
	for file := range uint64(3) {
		must(t, table.Put(7, Entry{File: file + 1}))
	}
	table.Delete(7)
	for i, image := range images {
		found := recovered(t, image, false)[0]
		for range 32 {
			if got := recovered(t, image.Crash(), false)[0]; !got.equal(found) {
				t.Fatalf("step %d: Open found %v, and a power cut left %v", i, found.entries, got.entries)
			}
		}
	}
}
