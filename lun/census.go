package lun

import (
	"cmp"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const censusCells = 4096

// census says how many blocks are written in each of some equal parts of the disk.
type census struct {
	blocks int64
	cells  []float64
}

// censusTaker counts a LUN's blocks. On a big LUN that must stay a small part of the time.
type censusTaker struct {
	mu      sync.Mutex
	last    census
	refresh time.Time // when it may be taken again
}

// take takes a census, unless there is a recent one.
func (t *censusTaker) take(m *extents.Map) census {
	t.mu.Lock()
	defer t.mu.Unlock()
	began := time.Now()
	if began.Before(t.refresh) {
		return t.last
	}
	c := census{cells: make([]float64, censusCells)}
	n, size := m.ChunkBlocks(), m.Size()
	perCell := float64(format.BlocksIn(size)) / censusCells
	add := func(chunk uint64, blocks int64) {
		c.blocks += blocks
		from := float64(chunk*n) / perCell
		to := from + float64(m.ChunkLength(chunk, size))/perCell
		for i := int(from); i < censusCells && float64(i) < to; i++ {
			c.cells[i] += float64(blocks) * (min(to, float64(i+1)) - max(from, float64(i))) / (to - from) / perCell
		}
	}
	err := m.WalkTable(func(chunk uint64, e chunkmap.Entry) { add(chunk, int64(e.Blocks)) })
	err = cmp.Or(err, m.WalkIndex([2]extents.Slots{}, func(_ *extents.State, chunk extents.Indexed) bool {
		add(chunk.Number, chunk.Merged-int64(chunk.Entry.Blocks))
		return true
	}))
	if err == nil {
		t.last, t.refresh = c, began.Add(100*time.Since(began))
	}
	return t.last
}

// MappedBytes estimates how much of the disk is written. Staged writes count once the store has them.
func (l *LUN) MappedBytes() int64 { return min(l.census.take(l.extents).blocks*BlockSize, l.Size()) }

// ChunkMap cuts the disk into equal parts, up to 4,096, and estimates the share of each that is written.
func (l *LUN) ChunkMap(cells int) []float64 {
	fine := l.census.take(l.extents).cells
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
