package lun

import (
	"context"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/blocks"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/reader"
	"github.com/hdfslun/hdfslun/lun/internal/upkeep"
)

// Health is what is known to be wrong with an open LUN's stored data. Each list has at most 256 ranges; beyond that,
// some of them cover sound blocks too.
type Health struct {
	// Damaged is the parts of the disk that no replica has intact. Reading them fails until they are written anew.
	Damaged []Range `json:"damaged,omitempty"`
	// Unreachable is the parts that need a file which is absent or gives no answer. Reading them waits for it.
	Unreachable      []Range `json:"unreachable,omitempty"`
	UnreachableFiles int     `json:"unreachable_files"`
	Reason           string  `json:"reason,omitempty"` // why one of those is out of reach
	// DamagedSnapshots could not be read whole in their last scrub.
	DamagedSnapshots []string  `json:"damaged_snapshots,omitempty"`
	ScrubEnded       time.Time `json:"scrub_ended,omitzero"`
	Scrubbing        bool      `json:"scrubbing"`
}

// Health makes no call to the store. All but what is out of reach is remembered from the LUN's earlier owners.
func (l *LUN) Health() Health {
	stored := l.monitor.Stored()
	files, unreachable := l.monitor.Unreachable()
	h := Health{
		Damaged: rangesOf(stored.Damaged, l.Size()), Unreachable: rangesOf(unreachable, l.Size()), UnreachableFiles: len(files),
		DamagedSnapshots: slices.Clone(stored.DamagedSnapshots), ScrubEnded: stored.ScrubEnded,
		Scrubbing: stored.ScrubAt != nil && l.pool.opt.ScrubEvery > 0,
	}
	if len(files) > 0 {
		h.Reason = files[0].Why.Error()
	}
	return h
}

// rangesOf returns those parts of some blocks that lie in a disk of the given size.
func rangesOf(set blocks.Set, size int64) (ranges []Range) {
	for _, r := range set {
		if from, to := int64(r.From)*BlockSize, min(int64(r.To)*BlockSize, size); from < to {
			ranges = append(ranges, Range{from, to - from})
		}
	}
	return ranges
}

func newScrubber(l *LUN) *upkeep.Scrubber {
	p := l.pool
	return &upkeep.Scrubber{
		Monitor: l.monitor, Store: p.store.On(l.link), Every: p.opt.ScrubEvery, Created: l.info.Load().Created,
		Turn: p.shared.Scrubs, Verdicts: p.scrubbed, Requests: p.claims.requests,
		Open: func(ctx context.Context, e *format.Entry, s *format.Snapshot) (*reader.Disk, func(), error) {
			snapshot, err := p.openSnapshot(ctx, e, s)
			if err != nil {
				return nil, nil, err
			}
			return snapshot.disk, snapshot.Abandon, nil
		},
	}
}
