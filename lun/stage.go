package lun

import (
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
)

const (
	maxStagedZeros = 256 // every read looks through them
	maxUploads     = 6
	maxGroupsOut   = 2 * maxUploads
)

// stage is the writes that the store does not have yet. The LUN's lock guards it.
type stage struct {
	ring *ring.Ring

	// ops is what the ring holds, oldest first: ops[:committed] are in the store, but an upload may still read
	// them; ops[committed:cursor] are in records on their way; and the rest wait.
	ops               []stagedOp
	committed, cursor int
	blocks            stagedBlocks
	zeros             []ring.Entry // the uncommitted unmaps

	open     map[uint64]*group // by chunk
	stream   *group            // the last to be written in sequence
	out      []*group          // those that are being uploaded, or wait for their record
	uploaded int               // how many of those wait
	ripe     []*group          // those that have filled, and wait for a place in out

	seq      uint64 // of the newest write
	flushTo  uint64 // somebody waits for all up to here
	total    int64  // the bytes ever staged
	forLog   int64  // staged bytes that no upload and no applied record has taken
	lastUsed time.Time
	patches  []blockRange // being read and patched for a write of part of a block

	// The store must know when writes may be acknowledged ahead of it, or no later owner could tell whether any
	// were lost. Writers wait for a record that says so; after a pause another takes it back.
	wantCaching, caching bool
	cachingTerm          int

	closing bool
}

type stagedOp struct {
	ring.Entry
	group *group
	fresh uint64 // how many of its blocks it added to its group
	total int64  // stage.total before it
	at    time.Time
}

func (op *stagedOp) size() int64 {
	if op.Zero {
		return 0
	}
	return int64(op.Count) * BlockSize
}

type blockRange struct{ from, to uint64 }

func (r blockRange) overlaps(o blockRange) bool { return r.from < o.to && o.from < r.to }

func rangeOf(e ring.Entry) blockRange { return blockRange{e.First, e.First + e.Count} }

// group is consecutive staged writes to one chunk, which may become a chunk file without passing through the log.
type group struct {
	chunk     uint64
	phase     phase
	blocks    uint64 // about how many distinct ones its waiting writes cover
	bytes     int64  // of its waiting writes
	next      uint64 // the block after its last write
	streaming bool
	ripe      bool

	oldest, newest uint64 // the sequence numbers that its upload reads
	entry          chunkmap.Entry
}

type phase int

const (
	filling   phase = iota
	logging         // it will not be uploaded
	uploading       // its writes hold up the log until this ends
	uploaded        // its first write's record will carry the change to the table
	recorded        // its writes need no more than passing over
)

// held returns the bytes in the ring.
func (s *stage) held() int64 {
	if len(s.ops) == 0 {
		return 0
	}
	return s.total - s.ops[0].total
}

// passed returns the sequence number up to which writes are in records.
func (s *stage) passed() uint64 {
	if s.cursor < len(s.ops) {
		return s.ops[s.cursor].Prev
	}
	return s.seq
}

// direct reports whether writes can go straight to chunk files.
func (l *LUN) direct() bool {
	return l.opt.LogSize == NoLog || l.st.ChunkSize >= l.pool.tuning.leastDirect && l.st.ChunkSize <= l.ringSize()/2
}

func (l *LUN) ringSize() int64 { return int64(l.pool.tuning.ringSizeFor(l.st.ChunkSize)) }

// ringSizeFor gives chunks of up to 128 MiB room to bypass the log.
func (t *tuning) ringSizeFor(chunkSize int64) int {
	if chunkSize > 128<<20 {
		return t.ringSize
	}
	return max(t.ringSize, int(3*chunkSize+chunkSize/16))
}

// push stages a write, for which there must be room.
func (l *LUN) push(e ring.Entry, data []byte, now time.Time) {
	s := &l.stage
	e.Prev, e.Seq = s.seq, max(s.seq+1, uint64(format.FirstNumber(l.owner.epoch)))
	s.ring.Append(&e, data)
	l.enqueue(e, now)
}

// enqueue takes in an entry that is in the ring.
func (l *LUN) enqueue(e ring.Entry, now time.Time) {
	s, n := &l.stage, l.st.ChunkBlocks()
	op := stagedOp{Entry: e, total: s.total, at: now}
	if e.Zero {
		s.zeros = append(s.zeros, e)
	} else {
		passed := s.passed()
		s.blocks.edit(rangeOf(e), func(block uint64, b *stagedBlock) {
			if b.seq <= passed {
				op.fresh++
			}
			*b = stagedBlock{e.Seq, e.At + int(block-e.First)*BlockSize}
		})
	}
	s.seq, s.lastUsed = e.Seq, now
	s.total += op.size()
	s.forLog += op.size()

	chunk, last := e.First/n, (e.First+e.Count-1)/n
	if e.Zero || chunk != last {
		// An upload stands for all of its group's writes at the place of the first. It would overtake this one.
		for _, g := range s.open {
			if chunk <= g.chunk && g.chunk <= last {
				g.phase = logging
				delete(s.open, g.chunk)
			}
		}
	} else if l.direct() {
		op.group = s.join(chunk, &op, l.isLarge(e))
	}
	s.ops = append(s.ops, op)

	if g := op.group; g != nil && !g.ripe && (l.opt.LogSize == NoLog || g.blocks >= l.chunkLength(chunk)) {
		g.ripe, s.ripe = true, append(s.ripe, g)
		l.startRipe()
	}
	if l.maySync() && l.batchDue(now) {
		l.commits.wake.ring()
	}
}

// isLarge reports whether a write is likely to be followed by its neighbour.
func (l *LUN) isLarge(e ring.Entry) bool { return int64(e.Count)*BlockSize >= l.pool.tuning.largeWrite }

func (s *stage) join(chunk uint64, op *stagedOp, large bool) *group {
	g := s.open[chunk]
	if g == nil {
		g = &group{chunk: chunk, next: ^uint64(0)}
		s.open[chunk] = g
	}
	g.blocks += op.fresh
	g.bytes += op.size()
	g.streaming, g.next = large || op.First == g.next, op.First+op.Count
	if g.streaming {
		s.stream = g
	}
	return g
}

// chunkLength returns the number of blocks in a chunk. The last may be short.
func (l *LUN) chunkLength(chunk uint64) uint64 {
	n, end := l.st.ChunkBlocks(), blocksIn(l.Size())
	if chunk*n >= end {
		return n
	}
	return min(n, end-chunk*n)
}

func blocksIn(size int64) uint64 { return uint64(size+BlockSize-1) / BlockSize }

// startRipe starts the uploads for which there is a place, so that a writer who is ahead of the store keeps it busy.
func (l *LUN) startRipe() {
	for s := &l.stage; len(s.ripe) > 0 && len(s.out) < maxGroupsOut; s.ripe = s.ripe[1:] {
		if g := s.ripe[0]; g.phase == filling && s.open[g.chunk] == g {
			l.startUpload(g)
		}
	}
}

// startUpload writes a group's chunk, as it is now, to a new file.
func (l *LUN) startUpload(g *group) {
	s, n := &l.stage, l.st.ChunkBlocks()
	v := l.capture(g.chunk*n, n, true)
	g.phase, g.oldest, g.newest = uploading, v.oldestStaged, s.seq
	delete(s.open, g.chunk)
	s.out = append(s.out, g)
	s.forLog -= g.bytes

	l.workers.Go(func() {
		defer l.unpin(v)
		var entry chunkmap.Entry
		err := l.uploaders.with(l.ctx, func() (err error) {
			entry, err = l.upload(v)
			return err
		})
		_ = l.update(func() {
			if err == nil {
				g.phase, g.entry = uploaded, entry
				s.uploaded++
			} else { // the log takes its writes after all
				g.phase, s.forLog = logging, s.forLog+g.bytes
				s.out = slices.DeleteFunc(s.out, func(other *group) bool { return other == g })
			}
			s.release()
		})
		l.commits.wake.ring()
	})
}

// commit forgets the staged copies of the writes up to seq, which the store now has.
func (s *stage) commit(seq uint64) {
	for ; s.committed < s.cursor && s.ops[s.committed].Seq <= seq; s.committed++ {
		op := &s.ops[s.committed]
		if op.Zero {
			s.zeros = s.zeros[1:]
			continue
		}
		if op.group == nil { // an upload has accounted for the others
			s.forLog -= op.size()
		}
		s.blocks.edit(rangeOf(op.Entry), func(_ uint64, b *stagedBlock) {
			if b.seq == op.Seq {
				*b = stagedBlock{}
			}
		})
	}
	s.release()
}

// release frees the ring of the committed writes that no upload reads.
func (s *stage) release() {
	n := s.committed
	for _, g := range s.out {
		for g.phase == uploading && n > 0 && s.ops[n-1].Seq >= g.oldest {
			n--
		}
	}
	if n == 0 {
		return
	}
	s.ops, s.committed, s.cursor = slices.Delete(s.ops, 0, n), s.committed-n, s.cursor-n
	if len(s.ops) == 0 {
		s.ring.Release(nil)
	} else {
		s.ring.Release(&s.ops[0].Entry)
	}
}
