package lun

import (
	"cmp"
	"maps"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/logindex"
)

// state is a disk as the store has it: the result of all records so far. It does no I/O and no locking.
//
// A checkpoint is copied while the LUN is in use, so replay may meet a table and an index that already show later
// records. Every operation is therefore written to give the same disk when it is applied again in order.
type state struct {
	format.Shape
	root  format.Root // its open log's Size is how much has been applied
	marks format.Marks
	table *chunkmap.Table
	index *logindex.Index
	logs  map[format.Slot]*logFile
	dead  []format.File // files that records have made obsolete, for an owner to collect

	digest       uint64 // of the table
	storedBytes  int64  // in chunk files
	storedBlocks int64
	liveBlocks   int64 // in logs
	unmapped     int64 // blocks that the index marks as such
	chunkOps     int   // changes to the table since the checkpoint
}

// logFile is a log that the disk still needs.
type logFile struct {
	format.Log
	live   int64 // how many of its blocks the index points at
	inRoot bool  // replay needs it, even with none
}

func newState(shape format.Shape, table *chunkmap.Table) *state {
	return &state{Shape: shape, table: table, index: logindex.New(), logs: map[format.Slot]*logFile{}}
}

func (s *state) close() error {
	s.index.Close()
	return s.table.Close()
}

func (s *state) file(n format.Number, kind format.Kind) format.File { return s.Lineage.File(n, kind) }

// entry returns a chunk's entry, which is zero if it has no file.
func (s *state) entry(chunk uint64) chunkmap.Entry {
	e, _ := s.table.Get(chunk)
	return e
}

// setRoot adopts a head's root. An open log keeps the size that has been applied.
func (s *state) setRoot(root format.Root) {
	if old := s.root.Checkpoint.File; old != 0 && old != root.Checkpoint.File {
		s.dead = append(s.dead, s.file(old, format.KindCheckpoint))
	}
	left := s.root.Logs
	s.root, s.root.Logs = root, slices.Clone(root.Logs)
	for _, log := range left {
		s.logs[log.Slot].inRoot = false
	}
	for i := range s.root.Logs {
		log := &s.root.Logs[i]
		known := s.logs[log.Slot]
		if known == nil {
			known = new(logFile)
			s.logs[log.Slot] = known
		}
		if log.Open {
			log.Size = known.Size
		}
		known.Log, known.inRoot = *log, true
	}
	for _, log := range left {
		s.dropIfDead(s.logs[log.Slot])
	}
}

// begin starts to apply a record of the log in slot.
func (s *state) begin(slot format.Slot, h format.Header) {
	s.marks = h.Marks
	if log := s.logs[slot]; log != nil && log.Open {
		log.Size = h.End()
		s.root.Logs[len(s.root.Logs)-1].Size = log.Size
	}
}

// apply carries out one operation, whose frames, if any, start at at. It returns where the next frames start.
// It fails, changing nothing, only if the table cannot grow.
func (s *state) apply(op *format.Op, slot format.Slot, at int64) (int64, error) {
	switch op.Kind {
	case format.OpData:
		for block := op.First; block < op.First+op.Count; block++ {
			s.point(block, format.Locate(slot, at))
			at += format.FrameSize
		}
	case format.OpZero:
		s.zero(op.First, op.First+op.Count)
	case format.OpChunk:
		if err := s.setEntry(op.First, op.Entry); err != nil {
			return at, err
		}
		base := op.First * s.ChunkBlocks()
		s.forget(base, base+s.ChunkBlocks(), op.Keep)
	}
	return at, nil
}

// zero unmaps blocks [from, to). Whole chunks lose their files; in a part of one, the index hides the file's blocks.
func (s *state) zero(from, to uint64) {
	n := s.ChunkBlocks()
	s.forget(from, to, nil)
	s.deleteEntries((from+n-1)/n, to/n)
	hide := func(from, to uint64) {
		if _, ok := s.table.Get(from / n); ok {
			for block := from; block < to; block++ {
				s.point(block, format.Unmapped)
			}
		}
	}
	headEnd := min((from+n-1)/n*n, to)
	hide(from, headEnd)
	hide(max(to/n*n, headEnd), to)
}

// point makes the index say where a block is.
func (s *state) point(block uint64, at format.Location) {
	s.count(at, +1)
	if old, had := s.index.Put(block, uint64(at)); had {
		s.count(format.Location(old), -1)
	}
}

// forget removes blocks [from, to) from the index, but for those that keep lists, counted from the first.
func (s *state) forget(from, to uint64, keep []uint32) {
	s.index.DeleteRange(from, to, func(block, at uint64) bool {
		if _, kept := slices.BinarySearch(keep, uint32(block-from)); kept {
			return false
		}
		s.count(format.Location(at), -1)
		return true
	})
}

func (s *state) count(at format.Location, delta int64) {
	if at == format.Unmapped {
		s.unmapped += delta
		return
	}
	log := s.logs[at.Slot()]
	log.live += delta
	s.liveBlocks += delta
	s.dropIfDead(log)
}

func (s *state) dropIfDead(log *logFile) {
	if log.live == 0 && !log.inRoot {
		delete(s.logs, log.Slot)
		s.dead = append(s.dead, s.file(log.File, format.KindLog))
	}
}

// setEntry points a chunk at a file, or at none.
func (s *state) setEntry(chunk uint64, e chunkmap.Entry) error {
	old, had := s.table.Get(chunk)
	if e.File == 0 {
		s.table.Delete(chunk)
	} else {
		if err := s.table.Put(chunk, e); err != nil {
			return err
		}
		s.tally(chunk, e, +1)
	}
	if had {
		s.tally(chunk, old, -1)
		s.dead = append(s.dead, s.file(format.Number(old.File), format.KindChunk))
	}
	s.chunkOps++
	return nil
}

func (s *state) tally(chunk uint64, e chunkmap.Entry, sign int64) {
	s.digest += uint64(sign) * format.RowDigest(chunk, e)
	s.storedBytes += sign * int64(e.Size)
	s.storedBlocks += sign * int64(e.Blocks)
}

// deleteEntries removes chunks [from, to) from the table.
func (s *state) deleteEntries(from, to uint64) {
	for from < to {
		var batch []uint64
		for chunk := range s.table.Range(from, to) {
			if batch = append(batch, chunk); len(batch) == format.SegmentRows {
				break
			}
		}
		if len(batch) == 0 {
			return
		}
		for _, chunk := range batch {
			_ = s.setEntry(chunk, chunkmap.Entry{}) // deleting needs no room
		}
		from = batch[len(batch)-1] + 1
	}
}

// nextStored returns the first block in [from, to) that has a logged copy or lies in a chunk with a file, or to.
func (s *state) nextStored(from, to uint64) uint64 {
	n := s.ChunkBlocks()
	for chunk := range s.table.Range(from/n, (to+n-1)/n) {
		to = min(max(from, chunk*n), to)
		break
	}
	for block := range s.index.Range(from, to) {
		return block
	}
	return to
}

// logsByAge returns the logs, oldest first.
func (s *state) logsByAge() []*logFile {
	return slices.SortedFunc(maps.Values(s.logs), func(a, b *logFile) int { return cmp.Compare(a.File, b.File) })
}

// otherFiles returns the files that the disk needs besides chunk files.
func (s *state) otherFiles() []storedFile {
	var files []storedFile
	for _, log := range s.logs {
		files = append(files, storedFile{log.File, log.Size + log.Summary})
	}
	if c := s.root.Checkpoint; c.File != 0 {
		files = append(files, storedFile{c.File, c.Size})
	}
	return files
}

// storedFile is a file and its size.
type storedFile struct {
	number format.Number
	size   int64
}
