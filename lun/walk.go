package lun

import (
	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/policy"
)

// stride is how many rows a walk visits before it lets writers have the lock.
const stride = 1 << 14

// walkTable visits each chunk that has a file, holding the lock for a few at a time.
func (l *LUN) walkTable(visit func(chunk uint64, e chunkmap.Entry)) (err error) {
	for from := uint64(0); from < format.MaxBlocks && err == nil; {
		err = l.inspect(func() {
			start, seen := from, 0
			from = format.MaxBlocks
			for chunk, e := range l.st.table.Range(start, format.MaxBlocks) {
				if seen++; seen > stride {
					from = chunk
					return
				}
				visit(chunk, e)
			}
		})
	}
	return err
}

// surveyed is what the index and the table say of a chunk, in blocks.
type surveyed struct {
	policy.Chunk
	unmapped, stored int64
}

// walkIndex visits each chunk that the index has blocks of, holding the lock for a few at a time.
func (l *LUN) walkIndex(victims map[format.Slot]bool, visit func(surveyed) bool) error {
	n := l.st.ChunkBlocks()
	for from := uint64(0); from < format.MaxBlocks; {
		err := l.inspect(func() {
			var (
				s    surveyed
				seen int
				more = true
			)
			flush := func() {
				if s.Logged+s.unmapped > 0 {
					s.stored = int64(l.st.entry(s.Number).Blocks)
					s.Merged = min(int64(n), max(0, s.stored-s.unmapped)+s.Logged)
					more = visit(s)
				}
			}
			start := from
			from = format.MaxBlocks
			for block, value := range l.st.index.Range(start, format.MaxBlocks) {
				if chunk := block / n; chunk != s.Number {
					if flush(); !more {
						return
					} else if seen >= stride {
						from = block
						return
					}
					s = surveyed{Chunk: policy.Chunk{Number: chunk}}
				}
				seen++
				if at := format.Location(value); at == format.Unmapped {
					s.unmapped++
				} else if s.Logged++; victims[at.Slot()] {
					s.InVictims++
				}
			}
			flush()
		})
		if err != nil {
			return err
		}
	}
	return nil
}
