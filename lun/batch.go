package lun

import (
	"cmp"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// batch is a record on its way to the log.
type batch struct {
	record format.Record
	data   [][]byte // the record's frames; nil for a lost block
	term   int      // of caching, when it was made
	chores []*chore

	blocks []batchBlock // until it is sorted
	covers []batchCover
}

type batchBlock struct {
	block, seq uint64
	data       []byte
}

// batchCover is blocks that an unmap or a new chunk file in the batch replaces.
type batchCover struct {
	blockRange
	seq uint64
}

// chore is a change by the cleaner. prepare runs under the LUN's lock while no record is on its way, so what it
// finds in the state still holds when its record is applied.
type chore struct {
	prepare func(*batch)
	done    chan struct{}
}

func (b *batch) size() int64 {
	return int64(len(b.blocks))*format.FrameSize + 64*int64(len(b.record.Ops))
}

// sort completes the record: after its unmaps and table changes, the newest copy of each block that survives them,
// in the order of the disk, so that a merge reads runs.
func (b *batch) sort() {
	slices.SortFunc(b.blocks, func(x, y batchBlock) int { return cmp.Or(cmp.Compare(x.block, y.block), cmp.Compare(y.seq, x.seq)) })
	for i, x := range b.blocks {
		covered := func(c batchCover) bool { return c.seq > x.seq && c.from <= x.block && x.block < c.to }
		if i > 0 && b.blocks[i-1].block == x.block || slices.ContainsFunc(b.covers, covered) {
			continue
		}
		b.data = append(b.data, x.data)
		if n := len(b.record.Ops) - 1; n >= 0 && b.record.Ops[n].Kind == format.OpData && b.record.Ops[n].First+b.record.Ops[n].Count == x.block {
			b.record.Ops[n].Count++
		} else {
			b.record.Ops = append(b.record.Ops, format.Op{Kind: format.OpData, First: x.block, Count: 1})
		}
	}
	b.blocks, b.covers = nil, nil
}

// batchSize is how much data a record gathers when nobody is waiting.
func (l *LUN) batchSize() int64 { return min(l.logSize()/4, l.stagingLimit()/4) }

// urgent reports whether a staged write should wait no longer for others to join it.
func (l *LUN) urgent(op *stagedOp, now time.Time) bool {
	s := &l.stage
	return op.Seq <= s.flushTo || now.Sub(op.at) >= stageTime || len(s.zeros) > maxStagedZeros/2 ||
		s.total-op.total > min(l.stagingLimit()*2/3, l.ringSize()-3*l.pool.tuning.pieceSize)
}

// batchDue reports whether the waiting writes should become a record.
func (l *LUN) batchDue(now time.Time) bool {
	s := &l.stage
	if s.cursor == len(s.ops) {
		return false
	}
	op := &s.ops[s.cursor]
	if g := op.group; g != nil && (g.phase == uploading || g.phase == filling && g.streaming && !l.urgent(op, now)) {
		return false
	}
	return s.uploaded > 0 || s.total-op.total >= l.batchSize() || l.urgent(op, now) || op.group != nil && op.group.phase == recorded
}

// takeStaged moves waiting writes into a batch, in order, until one must wait for its chunk to fill or be uploaded.
func (l *LUN) takeStaged(b *batch, now time.Time) {
	s, marks := &l.stage, &b.record.Marks
	for limit := l.batchSize(); s.cursor < len(s.ops) && b.size() < limit; s.cursor++ {
		op := &s.ops[s.cursor]
		if g := op.group; g != nil && g.phase == filling {
			if g.streaming && !l.urgent(op, now) {
				break
			} else if 4*g.blocks > 3*l.chunkLength(g.chunk) && len(s.out) < maxGroupsOut {
				l.startUpload(g)
			}
		}
		if op.group != nil && op.group.phase == uploading {
			break
		}
		l.takeOp(b, op)
		marks.Complete, marks.Highest, marks.Writer = op.Seq, max(marks.Highest, op.Seq), l.owner.epoch
	}
	l.startRipe()
}

func (l *LUN) takeOp(b *batch, op *stagedOp) {
	s, g := &l.stage, op.group
	switch {
	case op.Zero:
		b.record.Ops = append(b.record.Ops, format.Op{Kind: format.OpZero, First: op.First, Count: op.Count})
		b.covers = append(b.covers, batchCover{rangeOf(op.Entry), op.Seq})
	case g != nil && g.phase == uploaded:
		n := l.st.ChunkBlocks()
		b.record.Ops = append(b.record.Ops, format.Op{Kind: format.OpChunk, First: g.chunk, Entry: g.entry})
		b.record.Highest = max(b.record.Highest, g.newest)
		b.covers = append(b.covers, batchCover{blockRange{g.chunk * n, g.chunk*n + n}, op.Seq})
		g.phase, s.uploaded = recorded, s.uploaded-1
		s.out = slices.DeleteFunc(s.out, func(other *group) bool { return other == g })
	case g == nil || g.phase != recorded:
		for i := range op.Count {
			b.blocks = append(b.blocks, batchBlock{op.First + i, op.Seq, s.ring.Bytes(op.At+int(i)*BlockSize, BlockSize)})
		}
		if op.group = nil; g != nil {
			g.blocks, g.bytes = g.blocks-op.fresh, g.bytes-op.size()
			if g.bytes == 0 && g.phase == filling {
				delete(s.open, g.chunk)
			}
		}
	}
}

// takeChores moves the cleaner's changes into a batch.
func (l *LUN) takeChores(b *batch) {
	c := &l.commits
	for len(c.chores) > 0 && b.size() < l.batchSize() {
		c.chores[0].prepare(b)
		b.chores, c.chores = append(b.chores, c.chores[0]), c.chores[1:]
	}
}

// nextBatch returns the record that should be written now, if any. The caller holds the LUN's lock.
func (l *LUN) nextBatch(now time.Time) *batch {
	s, c := &l.stage, &l.commits
	idle := s.seq == l.st.marks.Complete && len(c.flying) == 0 && (s.closing || now.Sub(s.lastUsed) >= idleTime)
	if idle && s.wantCaching {
		s.wantCaching, s.caching = false, false
		s.cachingTerm++
	}
	b := &batch{record: format.Record{Marks: c.marks}, term: s.cachingTerm}
	if b.record.Caching = s.wantCaching; s.wantCaching {
		b.record.Writer = l.owner.epoch
	}
	switch {
	case len(c.chores) > 0 && len(c.flying) > 0:
		return nil
	case len(c.chores) > 0 && !c.didChores:
		l.takeChores(b)
	case l.batchDue(now):
		l.takeStaged(b, now)
	default:
		l.takeChores(b)
	}
	c.didChores = len(b.chores) > 0

	// Once writing pauses, an empty record vouches for the last one, which spares the next owner from doubting it.
	vouch := idle && c.unvouched && !s.closing
	if b.record.Marks == c.marks && len(b.chores) == 0 && !vouch && (!s.wantCaching || c.announced == b.term) {
		return nil
	}
	if c.marks, c.unvouched = b.record.Marks, b.size() > 0; s.wantCaching {
		c.announced = b.term
	}
	return b
}
