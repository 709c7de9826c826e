package health

import (
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hdfslun/hdfslun/lun/internal/blocks"
)

// MaxRanges bounds a list of ranges in a head or a status. Beyond it, some cover sound blocks too.
const MaxRanges = 256

// Damage is the blocks that are known to be damaged. The zero value has none.
type Damage struct {
	mu  sync.Mutex
	set blocks.Set
	any atomic.Bool
}

// Add notes damaged blocks.
func (d *Damage) Add(ranges ...blocks.Range) {
	if len(ranges) == 0 {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.set = blocks.NewSet(slices.Concat(d.set, ranges)).AtMost(MaxRanges)
	d.any.Store(true)
}

// Remove notes blocks that were written anew, or read well.
func (d *Damage) Remove(r blocks.Range) {
	if !d.any.Load() {
		return
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if slices.ContainsFunc(d.set, r.Overlaps) {
		d.set = d.set.Without(blocks.Set{r}).AtMost(MaxRanges)
		d.any.Store(len(d.set) > 0)
	}
}

// Blocks returns the set, which the caller must not change.
func (d *Damage) Blocks() blocks.Set {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.set
}
