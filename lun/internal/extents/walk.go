package extents

import (
	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// stride is how many rows a walk visits before it lets writers have the lock.
const stride = 1 << 14

// WalkTable visits each chunk that has a file, holding the lock for a few at a time.
func (m *Map) WalkTable(visit func(chunk uint64, e chunkmap.Entry)) (err error) {
	for from := uint64(0); from < format.MaxBlocks && err == nil; {
		err = m.Read(func(st *State) {
			start, seen := from, 0
			from = format.MaxBlocks
			for chunk, e := range st.Table.Range(start, format.MaxBlocks) {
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

// Indexed is what the index and the table say of a chunk. Its figures are in blocks.
type Indexed struct {
	Number   uint64
	Entry    chunkmap.Entry
	Logged   int64
	Unmapped int64
	Merged   int64 // in the file that a merge would write
	// NeedsFile is false if the index hides all of the chunk's file.
	NeedsFile bool
	// InSlots counts the logged blocks in each of the sets of logs that the walk was given.
	InSlots [2]int64
}

// Slots is a set of logs.
type Slots map[format.Slot]bool

// WalkIndex visits each chunk that the index has blocks of, holding the lock for a few at a time, until told to stop.
func (m *Map) WalkIndex(sets [2]Slots, visit func(*State, Indexed) bool) (err error) {
	for from := uint64(0); from < format.MaxBlocks && err == nil; {
		err = m.Read(func(st *State) { from = st.walkIndex(from, sets, visit) })
	}
	return err
}

// walkIndex returns the block at which to go on.
func (s *State) walkIndex(from uint64, sets [2]Slots, visit func(*State, Indexed) bool) uint64 {
	var (
		n               = s.ChunkBlocks()
		c               Indexed
		seen            int
		inFile, visible uint64 // the blocks from the chunk's start that its file may have, and how many are not hidden
	)
	finish := func() bool {
		c.Merged, c.NeedsFile = min(int64(n), max(0, int64(c.Entry.Blocks)-c.Unmapped)+c.Logged), visible > 0
		return seen == 0 || visit(s, c)
	}
	for block, value := range s.Index.Range(from, format.MaxBlocks) {
		if chunk := block / n; seen == 0 || chunk != c.Number {
			if !finish() {
				return format.MaxBlocks
			} else if seen >= stride {
				return block
			}
			c = Indexed{Number: chunk, Entry: s.Entry(chunk)}
			if inFile = n; c.Entry.Directory == 0 {
				inFile = uint64(c.Entry.Blocks)
			}
			visible = inFile
		}
		if seen++; block%n < inFile {
			visible--
		}
		at := format.Location(value)
		if at == format.Unmapped {
			c.Unmapped++
			continue
		}
		c.Logged++
		for i, set := range sets {
			if len(set) > 0 && set[at.Slot()] {
				c.InSlots[i]++
			}
		}
	}
	finish()
	return format.MaxBlocks
}
