package offheap

import (
	"maps"
	"slices"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func TestBufferKeepsItsContentsAndShrinks(t *testing.T) {
	var b Buffer
	defer b.Close()
	for i := range 1 << 20 {
		b.Resize(8 * (i + 1))
		b.Words()[i] = uint64(i)
	}
	b.Resize(8000)
	for i, word := range b.Words() {
		if word != uint64(i) {
			t.Fatalf("word %d is %d", i, word)
		}
	}
	if len(b.Words()) != 1000 || b.Mapped() > 2*granule {
		t.Errorf("%d words in %d bytes", len(b.Words()), b.Mapped())
	}
}

func TestMapAgreesWithGosMap(t *testing.T) {
	random, model := testseed.Rand(t), map[uint64]uint64{}
	var m Map
	defer m.Close()
	for _, putShare := range []float64{0.9, 0.5, 0.1, 0.8, 0} {
		for range 50_000 {
			key := random.Uint64N(10_000) << 50
			got, ok := m.Get(key)
			if want, had := model[key]; got != want || ok != had {
				t.Fatalf("Get(%d) = %d, %v; want %d, %v", key, got, ok, want, had)
			}
			if random.Float64() < putShare {
				model[key] = random.Uint64()
				m.Put(key, model[key])
			} else {
				delete(model, key)
				m.Delete(key)
			}
		}
		from := random.Uint64() >> 2
		want := slices.DeleteFunc(slices.Sorted(maps.Keys(model)), func(key uint64) bool { return key < from })
		var got []uint64
		for key := range m.From(from) {
			got = append(got, key)
		}
		if !slices.Equal(got, want) || m.Len() != len(model) {
			t.Fatalf("From gave %d keys, want %d; Len is %d, want %d", len(got), len(want), m.Len(), len(model))
		}
		if len(m.leaves) > 1+m.Len()/(leafPairs/4) {
			t.Errorf("%d leaves for %d keys", len(m.leaves), m.Len())
		}
	}
}
