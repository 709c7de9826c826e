package stage

import (
	"slices"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/blocks"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
)

// queue is what the ring holds, oldest first: ops[:committed] are in the store, but an upload may still read them;
// ops[committed:cursor] are in records on their way; and the rest wait.
type queue struct {
	ring              *ring.Ring
	ops               []op
	committed, cursor int
	blocks            stagedBlocks
	zeros             []ring.Entry // the uncommitted unmaps

	seq    uint64 // of the newest write
	total  int64  // the bytes ever staged
	forLog int64  // staged bytes that no upload and no applied record has taken
}

type op struct {
	ring.Entry
	group *group
	fresh uint64 // how many of its blocks it added to its group
	total int64  // queue.total before it
	at    time.Time
}

func (o *op) size() int64 {
	if o.Zero {
		return 0
	}
	return int64(o.Count) * format.BlockSize
}

func rangeOf(e ring.Entry) blocks.Range { return blocks.Range{From: e.First, To: e.First + e.Count} }

// held returns the bytes in the ring.
func (q *queue) held() int64 {
	if len(q.ops) == 0 {
		return 0
	}
	return q.total - q.ops[0].total
}

func (q *queue) waiting() int { return len(q.ops) - q.cursor }

// add takes in an entry that is in the ring.
func (q *queue) add(e ring.Entry, now time.Time) *op {
	o := op{Entry: e, total: q.total, at: now}
	if e.Zero {
		q.zeros = append(q.zeros, e)
	} else {
		inRecords := q.seq
		if q.waiting() > 0 {
			inRecords = q.ops[q.cursor].Prev
		}
		q.blocks.edit(rangeOf(e), func(block uint64, b *stagedBlock) {
			if b.seq <= inRecords {
				o.fresh++
			}
			*b = stagedBlock{e.Seq, e.At + int(block-e.First)*format.BlockSize}
		})
	}
	q.seq, q.total, q.forLog = e.Seq, q.total+o.size(), q.forLog+o.size()
	q.ops = append(q.ops, o)
	return &q.ops[len(q.ops)-1]
}

// commit forgets the staged copies of the writes up to seq, which the store now has.
func (q *queue) commit(seq uint64) {
	for ; q.committed < q.cursor && q.ops[q.committed].Seq <= seq; q.committed++ {
		o := &q.ops[q.committed]
		if o.Zero {
			q.zeros = q.zeros[1:]
			continue
		}
		if o.group == nil { // an upload has accounted for the others
			q.forLog -= o.size()
		}
		q.blocks.edit(rangeOf(o.Entry), func(_ uint64, b *stagedBlock) {
			if b.seq == o.Seq {
				*b = stagedBlock{}
			}
		})
	}
}

// release frees the ring of the committed writes whose numbers are below keep.
func (q *queue) release(keep uint64) {
	n := q.committed
	for n > 0 && q.ops[n-1].Seq >= keep {
		n--
	}
	if n == 0 {
		return
	}
	q.ops, q.committed, q.cursor = slices.Delete(q.ops, 0, n), q.committed-n, q.cursor-n
	if len(q.ops) == 0 {
		q.ring.Release(nil)
	} else {
		q.ring.Release(&q.ops[0].Entry)
	}
}

// Overlay is the staged writes as readers see them. They hold its lock while they look.
type Overlay struct {
	*queue
	mu *sync.RWMutex
}

// RLock keeps the staged writes as they are.
func (o *Overlay) RLock() { o.mu.RLock() }

// RUnlock ends RLock.
func (o *Overlay) RUnlock() { o.mu.RUnlock() }

// Find implements [extents.Staged].
func (o *Overlay) Find(block uint64) (_ extents.Source, seq uint64, ok bool) {
	newest := o.blocks.get(block)
	for _, z := range slices.Backward(o.zeros) {
		if z.Seq < newest.seq {
			break
		} else if block-z.First < z.Count {
			return extents.Source{}, 0, true
		}
	}
	return extents.Source{Kind: extents.InRing, At: uint32(newest.at)}, newest.seq, newest.seq != 0
}

// Bytes implements [extents.Staged].
func (o *Overlay) Bytes(at, n int) []byte { return o.ring.Bytes(at, n) }

// Next returns the first block of r that is staged, or r's end.
func (o *Overlay) Next(r blocks.Range) uint64 { return o.blocks.next(r) }
