package lun

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
)

// LatencyBounds are the upper bounds of the buckets of OpStats.Latency. The last bucket has none.
var LatencyBounds = [...]time.Duration{
	16 * time.Microsecond, 64 * time.Microsecond, 256 * time.Microsecond, time.Millisecond, 4 * time.Millisecond,
	16 * time.Millisecond, 64 * time.Millisecond, 256 * time.Millisecond, time.Second, 4 * time.Second, 16 * time.Second,
}

// OpStats counts one kind of request since the LUN was opened.
type OpStats struct {
	Count   int64                         `json:"count"`
	Bytes   int64                         `json:"bytes"`
	Errors  int64                         `json:"errors"`
	Time    time.Duration                 `json:"time_ns"`
	Latency [len(LatencyBounds) + 1]int64 `json:"latency"` // for each bucket, not cumulative
}

// Stats is how an open LUN is doing.
type Stats struct {
	Reads   OpStats `json:"reads"`
	Writes  OpStats `json:"writes"`
	Flushes OpStats `json:"flushes"`
	Unmaps  OpStats `json:"unmaps"`

	LogicalBytes int64 `json:"logical_bytes"` // written and not unmapped; an estimate, where blocks await merging
	StoredBytes  int64 `json:"stored_bytes"`  // in the files that the disk needs, before replication
	StagedBytes  int64 `json:"staged_bytes"`
	LogBytes     int64 `json:"log_bytes"`
	LogBudget    int64 `json:"log_budget"`
	MergeDebt    int64 `json:"merge_debt"` // logged bytes that no chunk file has yet
	IndexBytes   int64 `json:"index_bytes"`
	Chunks       int64 `json:"chunks"`
	Files        int64 `json:"files"`

	// These count from when the LUN was opened. The cache's are in blocks.
	BytesSent    int64 `json:"bytes_sent"`
	BytesFetched int64 `json:"bytes_fetched"`
	Merges       int64 `json:"merges"`
	CacheHits    int64 `json:"cache_hits"`
	CacheMisses  int64 `json:"cache_misses"`
	StoreErrors  int64 `json:"store_errors"`
	DamagedReads int64 `json:"damaged_reads"`

	Full        bool          `json:"full"`
	StalledFor  time.Duration `json:"stalled_ns"`           // how long some work has been failing in the store
	LastError   string        `json:"last_error,omitempty"` // why; empty once it has healed
	Persistence string        `json:"persistence"`          // of the table: "dax", "msync" or "memory"
	Epoch       uint64        `json:"epoch"`
}

type meter struct {
	count, bytes, errors, time atomic.Int64
	latency                    [len(LatencyBounds) + 1]atomic.Int64
}

func (m *meter) note(bytes int64, took time.Duration, err error) {
	m.count.Add(1)
	m.time.Add(int64(took))
	bucket, _ := slices.BinarySearch(LatencyBounds[:], took)
	m.latency[bucket].Add(1)
	if err != nil {
		m.errors.Add(1)
	} else {
		m.bytes.Add(bytes)
	}
}

func (m *meter) read() OpStats {
	s := OpStats{Count: m.count.Load(), Bytes: m.bytes.Load(), Errors: m.errors.Load(), Time: time.Duration(m.time.Load())}
	for i := range s.Latency {
		s.Latency[i] = m.latency[i].Load()
	}
	return s
}

type meters struct {
	reads, writes, flushes, unmaps               meter
	merges, cacheHits, cacheMisses, damagedReads atomic.Int64

	mu      sync.Mutex
	census  census
	refresh time.Time // when it may be taken again
}

func (m *meters) requests() int64 {
	return m.reads.count.Load() + m.writes.count.Load() + m.flushes.count.Load() + m.unmaps.count.Load()
}

// Stats returns the LUN's figures. It makes no call to the store.
func (l *LUN) Stats() Stats {
	m := &l.meters
	s := Stats{
		Reads: m.reads.read(), Writes: m.writes.read(), Flushes: m.flushes.read(), Unmaps: m.unmaps.read(),
		LogicalBytes: l.MappedBytes(), BytesSent: l.link.sent.Load(), BytesFetched: l.link.fetched.Load(),
		Merges: m.merges.Load(), CacheHits: m.cacheHits.Load(), CacheMisses: m.cacheMisses.Load(),
		StoreErrors: l.link.failures.Load(), DamagedReads: m.damagedReads.Load(), Full: l.pool.space.full.Load(),
	}
	if stalled, err := l.link.worstTrouble(); err != nil {
		s.StalledFor, s.LastError = stalled, err.Error()
	}
	if !l.ReadOnly() {
		s.Epoch = l.owner.epoch
	}
	_ = l.inspect(func() {
		st, others := l.st, l.st.otherFiles()
		for _, log := range st.logs {
			s.LogBytes += log.Size + log.Summary
		}
		s.StoredBytes, s.StagedBytes = st.storedBytes+s.LogBytes+st.root.Checkpoint.Size, l.stage.held()
		s.LogBudget, s.MergeDebt, s.IndexBytes = l.cleaner.budget, st.liveBlocks*BlockSize, st.index.Bytes()
		s.Chunks, s.Files, s.Persistence = int64(st.table.Len()), int64(st.table.Len()+len(others)), st.table.Persistence()
	})
	return s
}

const censusCells = 4096

// census says how many blocks are written in each of some equal parts of the disk.
type census struct {
	blocks int64
	cells  []float64
}

// count takes a census, unless there is a recent one: on a big LUN it must stay a small part of the time.
func (l *LUN) count() census {
	m := &l.meters
	m.mu.Lock()
	defer m.mu.Unlock()
	began := time.Now()
	if began.Before(m.refresh) {
		return m.census
	}
	c := census{cells: make([]float64, censusCells)}
	n := l.st.ChunkBlocks()
	perCell := float64(blocksIn(l.Size())) / censusCells
	add := func(chunk uint64, blocks int64) {
		c.blocks += blocks
		from := float64(chunk*n) / perCell
		to := from + float64(l.chunkLength(chunk))/perCell
		for i := int(from); i < censusCells && float64(i) < to; i++ {
			c.cells[i] += float64(blocks) * (min(to, float64(i+1)) - max(from, float64(i))) / (to - from) / perCell
		}
	}
	err := l.walkTable(func(chunk uint64, e chunkmap.Entry) { add(chunk, int64(e.Blocks)) })
	err = cmp.Or(err, l.walkIndex(nil, func(s surveyed) bool {
		add(s.Number, s.Merged-s.stored)
		return true
	}))
	if err == nil {
		m.census, m.refresh = c, began.Add(100*time.Since(began))
	}
	return m.census
}

// MappedBytes estimates how much of the disk is written. Staged writes count once the store has them.
func (l *LUN) MappedBytes() int64 { return min(l.count().blocks*BlockSize, l.Size()) }

// ChunkMap cuts the disk into equal parts, up to 4,096, and estimates the share of each that is written.
func (l *LUN) ChunkMap(cells int) []float64 {
	fine := l.count().cells
	shares := make([]float64, max(0, min(cells, censusCells)))
	for i := range shares {
		if part := fine[i*len(fine)/len(shares) : (i+1)*len(fine)/len(shares)]; len(part) > 0 {
			for _, share := range part {
				shares[i] += share
			}
			shares[i] = max(0, min(1, shares[i]/float64(len(part))))
		}
	}
	return shares
}
