package lun

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
	"github.com/hdfslun/hdfslun/store"
)

// indexRow is what the index said of a block.
type indexRow struct {
	block uint64
	at    format.Location
}

func (s *state) indexRows(chunk uint64) (rows []indexRow) {
	for block, at := range s.index.Range(chunk*s.ChunkBlocks(), (chunk+1)*s.ChunkBlocks()) {
		rows = append(rows, indexRow{block, format.Location(at)})
	}
	return rows
}

// merge is the read-modify-write: a chunk's file and its logged blocks become a new file. Writers are not held up;
// whatever they change meanwhile wins.
func (l *LUN) merge(ctx context.Context, c policy.Chunk) error {
	work := c.Work()
	defer func() { l.progress(work) }()
	var (
		v    *view
		old  chunkmap.Entry
		rows []indexRow
		n    = l.st.ChunkBlocks()
	)
	err := l.inspect(func() {
		if old, rows = l.st.entry(c.Number), l.st.indexRows(c.Number); len(rows) > 0 {
			v = l.capture(c.Number*n, n, false)
		}
	})
	if v == nil {
		return err
	}
	total := work
	entry, err := l.rewriteForMerge(ctx, v, func(bytes int64) {
		done := min(work, int64(float64(total)*float64(bytes)/float64(l.st.ChunkSize)))
		l.progress(done)
		work -= done
	})
	l.unpin(v)
	if err != nil {
		return err
	}
	return l.perform(ctx, func(b *batch) {
		keep, ok := changedSince(rows, l.st.indexRows(c.Number), v.first)
		if ok && l.st.entry(c.Number) == old {
			b.record.Ops = append(b.record.Ops, format.Op{Kind: format.OpChunk, First: c.Number, Entry: entry, Keep: keep})
			l.meters.merges.Add(1)
		} else if entry.File != 0 {
			l.files.discard(l.st.file(format.Number(entry.File), format.KindChunk))
		}
	})
}

func (l *LUN) rewriteForMerge(ctx context.Context, v *view, progress func(int64)) (entry chunkmap.Entry, err error) {
	err = l.link.retry(ctx, "merging a chunk", func() (err error) {
		entry, err = l.rewriteOnce(ctx, v, progress)
		return l.yieldIfFull(ctx, err)
	})
	return entry, err
}

// yieldIfFull makes background work give up on a full store, whose last room is for the writes that it has accepted.
func (l *LUN) yieldIfFull(ctx context.Context, err error) error {
	if errors.Is(err, store.ErrFull) {
		l.pool.space.ranOut(ctx)
		return ErrFull
	}
	return err
}

// changedSince lists the blocks, counted from base, that were logged or unmapped after a merge read its rows.
// It reports false if one of those rows has vanished: the chunk was unmapped or replaced, and the merge is void.
func changedSince(before, now []indexRow, base uint64) (changed []uint32, ok bool) {
	for _, row := range now {
		if len(before) == 0 || before[0] != row {
			changed = append(changed, uint32(row.block-base))
		}
		if len(before) > 0 && before[0].block == row.block {
			before = before[1:]
		}
	}
	return changed, len(before) == 0
}

func (l *LUN) reappendBlocks() int64 { return min(sendBlocks*4, l.pool.tuning.leastBudget/8/BlockSize) }

// reappend copies some chunks' blocks out of the victims, to the end of the log.
func (l *LUN) reappend(ctx context.Context, chunks []policy.Chunk, victims map[format.Slot]bool) error {
	var (
		rows []indexRow
		work int64
	)
	for _, c := range chunks {
		work += c.Work()
		err := l.inspect(func() {
			rows = append(rows, slices.DeleteFunc(l.st.indexRows(c.Number), func(r indexRow) bool { return !victims[r.at.Slot()] })...)
		})
		if err != nil {
			return err
		}
	}
	defer l.progress(work)
	for some := range slices.Chunk(rows, int(l.reappendBlocks())) {
		if err := l.reappendRows(ctx, some); err != nil {
			return err
		}
	}
	return nil
}

func (l *LUN) reappendRows(ctx context.Context, rows []indexRow) error {
	unchanged := func(r indexRow) bool {
		at, ok := l.st.index.Get(r.block)
		return ok && format.Location(at) == r.at
	}
	v := new(view)
	err := l.inspect(func() {
		rows = slices.DeleteFunc(rows, func(r indexRow) bool { return !unchanged(r) })
		for _, r := range rows {
			v.blocks = append(v.blocks, r.block)
			v.sources = append(v.sources, source{inLog, uint32(r.at.Offset()), l.st.logs[r.at.Slot()].File})
		}
		l.pin(v)
	})
	if err != nil || len(rows) == 0 {
		return err
	}
	data := make([]byte, len(rows)*BlockSize) // not pooled: if the LUN stops, the log's writer may still be reading it
	err = l.fetch(ctx, v, 0, len(rows), data)
	l.unpin(v)
	if err != nil {
		return err
	}
	return l.perform(ctx, func(b *batch) {
		for i, r := range rows {
			block := batchBlock{block: r.block}
			if v.sources[i].kind != lost {
				block.data = data[i*BlockSize:][:BlockSize]
			}
			if unchanged(r) {
				b.blocks = append(b.blocks, block)
			}
		}
	})
}
