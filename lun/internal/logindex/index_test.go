package logindex

import (
	"maps"
	"math"
	"math/rand/v2"
	"runtime"
	"slices"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

type model map[uint64]uint64

func (m model) blocks(from, to uint64) []uint64 {
	return slices.DeleteFunc(slices.Sorted(maps.Keys(m)), func(b uint64) bool { return b < from || b >= to })
}

func (m model) check(t *testing.T, x *Index, from, to uint64) {
	t.Helper()
	var got []uint64
	for block, value := range x.Range(from, to) {
		if value != m[block] {
			t.Fatalf("block %d has %d, want %d", block, value, m[block])
		}
		got = append(got, block)
	}
	if want := m.blocks(from, to); !slices.Equal(got, want) || x.Count(from, to) != len(want) {
		t.Fatalf("[%d, %d): Range gave %d blocks and Count %d, want %d", from, to, len(got), x.Count(from, to), len(want))
	}
	regions := map[uint64]bool{}
	for block := range m {
		regions[regionOf(block)] = true
	}
	if x.Len() != len(m) || x.Regions() != len(regions) {
		t.Fatalf("%d entries in %d regions, want %d in %d", x.Len(), x.Regions(), len(m), len(regions))
	}
}

func (m model) put(t *testing.T, x *Index, block, value uint64) {
	t.Helper()
	want, had := m[block]
	if got, ok := x.Get(block); got != want || ok != had {
		t.Fatalf("Get(%d) = %d, %v; want %d, %v", block, got, ok, want, had)
	}
	if got, ok := x.Put(block, value); got != want || ok != had {
		t.Fatalf("Put(%d) = %d, %v; want %d, %v", block, got, ok, want, had)
	}
	m[block] = value
}

func (m model) deleteShare(t *testing.T, x *Index, from, to uint64, share float64, random *rand.Rand) {
	t.Helper()
	want := m.blocks(from, to)
	var offered []uint64
	x.DeleteRange(from, to, func(block, value uint64) bool {
		if offered = append(offered, block); value != m[block] {
			t.Fatalf("block %d was offered with %d, want %d", block, value, m[block])
		}
		remove := random.Float64() < share
		if remove {
			delete(m, block)
		}
		return remove
	})
	if !slices.Equal(offered, want) {
		t.Fatalf("[%d, %d): %d blocks were offered, want %d", from, to, len(offered), len(want))
	}
}

func TestIndexAgreesWithAMap(t *testing.T) {
	random := testseed.Rand(t)
	for _, regions := range []uint64{1, 3, 40, 2000, 1 << 36} {
		x, m := New(), model{}
		block := func() uint64 { return 1<<48 - 1 - random.Uint64N(regions*regionBlocks) }
		for range 30 {
			for range random.IntN(1500) {
				m.put(t, x, block(), random.Uint64()&valueMask)
			}
			m.check(t, x, block(), block())
			m.deleteShare(t, x, block(), block(), 2*random.Float64(), random)
			m.check(t, x, 0, math.MaxUint64)
		}
		m.deleteShare(t, x, 0, math.MaxUint64, 1, random)
		m.check(t, x, 0, math.MaxUint64)
		x.Close()
	}
}

func TestRangesEndExactlyAtTheEdgesOfRegions(t *testing.T) {
	x, m := New(), model{}
	defer x.Close()
	for block := range uint64(regionBlocks) {
		m.put(t, x, regionBlocks+block, valueMask-block)
	}
	m.put(t, x, regionBlocks-1, 0)
	m.put(t, x, 2*regionBlocks, valueMask)
	edges := []uint64{0, regionBlocks - 1, regionBlocks, regionBlocks + 1, 2*regionBlocks - 1, 2 * regionBlocks, 2*regionBlocks + 1}
	for _, from := range edges {
		for _, to := range edges {
			m.check(t, x, from, to)
			m.deleteShare(t, x, from, to, 0, rand.New(rand.NewPCG(1, 1)))
		}
	}
}

// mapped is Bytes with the slack.
func mapped(x *Index) int64 {
	total := x.directory.Mapped()
	for i := range x.classes {
		total += x.classes[i].Mapped()
	}
	return total
}

func heapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestEntriesAreSmallAndOffTheHeap(t *testing.T) {
	const entries = 1 << 19
	for _, c := range []struct {
		name  string
		span  uint64
		bytes int64
	}{{"dense", entries * 3, 9}, {"scattered", 1 << 35, 28}} {
		random, heap, x := testseed.Rand(t), heapBytes(), New()
		for x.Len() < entries {
			x.Put(random.Uint64N(c.span), 1)
		}
		slack := int64(len(capacities)) * 3 << 16
		if mapped(x) > c.bytes*entries+slack || heapBytes()-heap > entries {
			t.Errorf("%s: %d entries take %d bytes, and %d of heap", c.name, entries, mapped(x), heapBytes()-heap)
		}
		used := func() (total int) {
			for i := range x.classes {
				total += len(x.classes[i].Bytes())
			}
			return total
		}
		if used() > 9*entries {
			t.Errorf("%s: the arrays take %d bytes", c.name, used())
		}
		full := mapped(x)
		x.DeleteRange(0, c.span, func(block, _ uint64) bool { return block%64 != 0 })
		if used() > 16*x.Len() || mapped(x) > full-6*entries {
			t.Errorf("%s: %d of %d bytes are left, %d of them in arrays", c.name, mapped(x), full, used())
		}
		if x.Close(); mapped(x) != 0 {
			t.Errorf("%s: %d bytes after Close", c.name, mapped(x))
		}
	}
}

// BenchmarkFullTiB reports the size of the index of a full 1 TiB LUN that has 30% of its blocks in the log.
func BenchmarkFullTiB(b *testing.B) {
	share := uint64(1)
	if testing.Short() {
		share = 256
	}
	for b.Loop() {
		x := New()
		for block := range 1 << 28 / share {
			if rand.Float32() < 0.3 {
				x.Put(block, 1)
			}
		}
		b.ReportMetric(float64(x.Bytes())*float64(share)/(1<<20), "MiB/TiB")
		x.Close()
	}
}
