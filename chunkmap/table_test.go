package chunkmap

import (
	"errors"
	"maps"
	"math"
	"math/rand/v2"
	"path/filepath"
	"runtime"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/nvramsim"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

type model map[uint64]Entry

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func openOn(t testing.TB, m Memory) *Table {
	t.Helper()
	table, err := OpenOn(m)
	must(t, err)
	return table
}

func open(t testing.TB, path string) *Table {
	t.Helper()
	table, err := Open(path)
	must(t, err)
	return table
}

func randomEntry(random *rand.Rand) Entry {
	return Entry{File: random.Uint64() | 1, Size: random.Uint32(), Blocks: random.Uint32(), Directory: random.Uint32()}
}

// contents returns all of a table, having checked that Range, Get and Len agree.
func contents(t testing.TB, table *Table) model {
	t.Helper()
	all, next := model{}, uint64(0)
	for chunk, e := range table.Range(0, math.MaxUint64) {
		if got, ok := table.Get(chunk); !ok || got != e || chunk < next {
			t.Fatalf("Range gave chunk %d, expected from %d on, with %v; Get gives %v, %v", chunk, next, e, got, ok)
		}
		all[chunk], next = e, chunk+1
	}
	if table.Len() != len(all) {
		t.Fatalf("Len is %d, and Range gave %d", table.Len(), len(all))
	}
	return all
}

func (m model) check(t testing.TB, table *Table) {
	t.Helper()
	if got := contents(t, table); !maps.Equal(got, m) {
		t.Fatalf("the table's %d entries differ from the %d expected", len(got), len(m))
	}
}

// fill puts an entry in every step-th chunk.
func fill(t testing.TB, table *Table, count, step uint64) model {
	t.Helper()
	m := model{}
	for i := range count {
		m[i*step] = Entry{File: i + 1, Size: 2, Blocks: 3, Directory: 4}
		must(t, table.Put(i*step, m[i*step]))
	}
	return m
}

func TestTableAgreesWithAMap(t *testing.T) {
	random, path := testseed.Rand(t), filepath.Join(t.TempDir(), "table")
	onFile, inMemory, m := open(t, path), InMemory(), model{}
	pick := func() uint64 { return random.Uint64N(3)<<47 + random.Uint64N(3*regionChunks) }
	for _, putShare := range []float64{1, 0.5, 0.1, 0, 0.7} {
		for range 8000 {
			chunk, e, put := pick(), randomEntry(random), random.Float64() < putShare
			for _, table := range []*Table{onFile, inMemory} {
				if got, ok := table.Get(chunk); got != m[chunk] || ok != (got.File != 0) {
					t.Fatalf("Get(%d) = %v, %v; want %v", chunk, got, ok, m[chunk])
				}
				if put {
					must(t, table.Put(chunk, e))
				} else {
					table.Delete(chunk)
				}
			}
			if m[chunk] = e; !put {
				delete(m, chunk)
			}
		}
		must(t, onFile.Close())
		onFile = open(t, path)
		m.check(t, onFile)
		m.check(t, inMemory)
		for range 20 {
			from, to := pick(), pick()
			want := maps.Clone(m)
			maps.DeleteFunc(want, func(chunk uint64, _ Entry) bool { return chunk < from || chunk >= to })
			if got := maps.Collect(onFile.Range(from, to)); !maps.Equal(got, want) {
				t.Fatalf("[%d, %d) has %d entries, want %d", from, to, len(got), len(want))
			}
		}
	}
	if got := onFile.Persistence() + " " + inMemory.Persistence(); got != "msync memory" && got != "dax memory" {
		t.Errorf("persistence: %s", got)
	}
	must(t, errors.Join(onFile.Close(), inMemory.Close()))
}

func TestEmptyPagesAreReused(t *testing.T) {
	memory := nvramsim.New(1, false)
	table := openOn(t, memory)
	for region := range uint64(1000) {
		must(t, table.Put(region<<30, Entry{File: 1}))
		table.Delete(region << 30)
		if region%100 == 0 {
			must(t, table.Close())
			table = openOn(t, memory)
		}
	}
	if pages := len(memory.Bytes()) / pageSize; pages > 1+minGrowth {
		t.Errorf("%d pages for one record at a time", pages)
	}
	must(t, table.Close())
}

func TestBadInputChangesNothing(t *testing.T) {
	table := InMemory()
	defer table.Close()
	if table.Put(1, Entry{Size: 1}) == nil || table.Len() != 0 {
		t.Error("an entry with no file was taken")
	}
	if table.SetLabel(Label{Name: strings.Repeat("x", maxName+1)}) == nil || table.Label() != (Label{}) {
		t.Error("a name that is too long was taken")
	}
}

func TestAFullDiskRefusesOnlyNewPages(t *testing.T) {
	memory := nvramsim.New(1, false)
	memory.Limit = 3 * pageSize
	table := openOn(t, memory)
	defer table.Close()
	m := fill(t, table, 2*regionChunks, 1)
	if err := table.Put(1<<40, Entry{File: 1}); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("got %v, want ENOSPC", err)
	}
	m[5] = Entry{File: 99}
	must(t, table.Put(5, m[5]))
	m.check(t, table)
	memory.Limit = 0
	must(t, table.Put(1<<40, Entry{File: 1}))
}

type countingSyncs struct {
	Memory
	syncs int
}

func (c *countingSyncs) Sync() error {
	c.syncs++
	return c.Memory.Sync()
}

func TestTheCommitPathNeverSyncs(t *testing.T) {
	memory := &countingSyncs{Memory: nvramsim.New(1, false)}
	table := openOn(t, memory)
	defer table.Close()
	for chunk := range fill(t, table, 1000, 10) {
		must(t, table.Put(chunk, Entry{File: 7}))
		table.Delete(chunk)
		must(t, table.SetLabel(Label{Position: chunk}))
	}
	if memory.syncs != 0 {
		t.Errorf("%d syncs", memory.syncs)
	}
}

func TestReadersRunTogetherWithSync(t *testing.T) {
	table := open(t, filepath.Join(t.TempDir(), "table"))
	defer table.Close()
	m := fill(t, table, 3*hotEntries, 1)
	var group sync.WaitGroup
	for range 3 {
		group.Go(func() {
			for chunk := range table.Range(0, math.MaxUint64) {
				if e, _ := table.Get(chunk); e != m[chunk] {
					t.Errorf("chunk %d has %v", chunk, e)
				}
			}
		})
	}
	must(t, table.Sync())
	group.Wait()
}

func heapBytes() int64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return int64(stats.HeapAlloc)
}

func TestChunksCostAlmostNoHeap(t *testing.T) {
	const chunks = 200_000
	before, table := heapBytes(), InMemory()
	defer table.Close()
	for chunk := range uint64(chunks) {
		must(t, table.Put(chunk, Entry{File: 1}))
		table.Get(chunk)
	}
	if grown := heapBytes() - before; grown > 2*chunks {
		t.Errorf("%d chunks take %d bytes of heap", chunks, grown)
	}
}

func TestRangeStopsWhenAsked(t *testing.T) {
	table := InMemory()
	defer table.Close()
	fill(t, table, 10, 100)
	var got []uint64
	for chunk := range table.Range(1, math.MaxUint64) {
		if got = append(got, chunk); len(got) == 2 {
			break
		}
	}
	if !slices.Equal(got, []uint64{100, 200}) {
		t.Errorf("got %v", got)
	}
}

// BenchmarkReopen opens a table of 10 million chunks whose file is in the page cache, as after a daemon's restart.
func BenchmarkReopen(b *testing.B) {
	chunks, path := 10_000_000, filepath.Join(b.TempDir(), "table")
	if testing.Short() {
		chunks = 100_000
	}
	table := open(b, path)
	for chunk := range uint64(chunks) {
		must(b, table.Put(chunk, Entry{File: chunk + 1}))
	}
	must(b, errors.Join(table.Sync(), table.Close()))
	before := heapBytes()
	for b.Loop() {
		table = open(b, path)
		b.StopTimer()
		for chunk := range uint64(hotEntries) {
			table.Get(chunk)
		}
		b.ReportMetric(float64(heapBytes()-before)/float64(chunks), "heap-B/chunk")
		if table.Len() != chunks {
			b.Fatalf("%d chunks are left", table.Len())
		}
		must(b, table.Close())
		b.StartTimer()
	}
	b.ReportMetric(b.Elapsed().Seconds()/float64(b.N), "s/reopen")
}
