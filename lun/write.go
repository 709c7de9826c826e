package lun

import (
	"context"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
)

// write is whole blocks on their way into the stage.
type write struct {
	ring.Entry
	data     []byte
	allZero  bool
	patching bool // its blocks are claimed by the caller
	reclaims bool // it is part of an unmap, which a full store must still take
}

func dataWrite(p []byte, off int64) write {
	return write{
		Entry: ring.Entry{First: uint64(off) / BlockSize, Count: uint64(len(p)) / BlockSize},
		data:  p, allZero: format.IsZero(p),
	}
}

// WriteAt writes p at off. With a write cache the data is durable after the next Flush, or within seconds.
func (l *LUN) WriteAt(ctx context.Context, p []byte, off int64) error {
	return l.modify(ctx, &l.meters.writes, off, int64(len(p)), func() error {
		for len(p) > 0 {
			n := l.pieceAt(off, int64(len(p)))
			if err := l.writePiece(ctx, p[:n], off, false); err != nil {
				return err
			}
			p, off = p[n:], off+n
		}
		return nil
	})
}

// WriteAtomic is WriteAt for up to MaxAtomicWrite bytes that no crash can part.
func (l *LUN) WriteAtomic(ctx context.Context, p []byte, off int64) error {
	if len(p) > MaxAtomicWrite {
		return invalid("atomic write: %d bytes, of at most %d", len(p), MaxAtomicWrite)
	}
	return l.modify(ctx, &l.meters.writes, off, int64(len(p)), func() error { return l.writePiece(ctx, p, off, false) })
}

// Unmap makes a range read as zeros, and gives its space back to the store.
func (l *LUN) Unmap(ctx context.Context, off, length int64) error {
	return l.modify(ctx, &l.meters.unmaps, off, length, func() error {
		unmap := func(ctx context.Context) error { return l.unmap(ctx, off, off+length) }
		if off+length >= l.Size() { // it reaches past the end, so the LUN must not grow meanwhile
			return l.administer(ctx, unmap)
		}
		return unmap(ctx)
	})
}

// Flush returns when the store has synced every write that returned before it.
func (l *LUN) Flush(ctx context.Context) error {
	began := time.Now()
	return l.finish(ctx, &l.meters.flushes, began, 0, l.flush(ctx))
}

// TryWriteAt is WriteAt if that needs no waiting. Otherwise it does nothing and returns false.
func (l *LUN) TryWriteAt(p []byte, off int64) bool {
	began, n := time.Now(), int64(len(p))
	if !l.WriteCache() || !l.owner.leased(began) || n == 0 || (off|n)%BlockSize != 0 || l.checkRange(off, n) != nil || l.pieceAt(off, n) != n {
		return false
	}
	w := dataWrite(p, off)
	l.mu.Lock()
	ok := l.Err() == nil && !w.allZero && l.refusal(&w) == nil && l.admits(&w) && l.paced(&w, began, false) <= 0
	if ok {
		l.push(w.Entry, w.data, began)
	}
	l.mu.Unlock()
	if ok {
		l.meters.writes.note(n, time.Since(began), nil)
	}
	return ok
}

// modify is the frame of every request that changes the disk.
func (l *LUN) modify(ctx context.Context, m *meter, off, length int64, do func() error) error {
	began := time.Now()
	err := l.checkRange(off, length)
	if l.ReadOnly() {
		err = ErrReadOnly
	}
	if err == nil && length > 0 {
		if err = do(); err == nil && !l.WriteCache() {
			err = l.flush(ctx)
		}
	}
	return l.finish(ctx, m, began, length, err)
}

// finish confirms and counts a request.
func (l *LUN) finish(ctx context.Context, m *meter, began time.Time, length int64, err error) error {
	now := time.Now()
	if err == nil || isLoss(err) { // to a replaced owner, the new one's deletions look like damage
		if unconfirmed := l.confirm(ctx, now); unconfirmed != nil {
			err = unconfirmed
		}
	}
	m.note(length, now.Sub(began), err)
	return err
}

func (l *LUN) flush(ctx context.Context) error {
	if l.ReadOnly() {
		return nil
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	seq := l.stage.seq
	if seq > l.stage.flushTo {
		if l.stage.flushTo = seq; l.maySync() {
			l.commits.wake.ring()
		}
	}
	return l.await(ctx, func() bool { return l.st.marks.Complete >= seq })
}

// pieceAt returns how much of a write goes into one staged entry.
func (l *LUN) pieceAt(off, length int64) int64 {
	n := min(length, l.pool.tuning.pieceSize-off%BlockSize)
	if l.direct() {
		n = min(n, l.st.ChunkSize-off%l.st.ChunkSize)
	}
	return n
}

// writePiece stages p as one entry. If p covers only part of its first or last block, the rest is read first.
func (l *LUN) writePiece(ctx context.Context, p []byte, off int64, reclaims bool) error {
	end := off + int64(len(p))
	if (off|end)%BlockSize == 0 {
		w := dataWrite(p, off)
		return l.submit(ctx, &w)
	}
	claim := blockRange{uint64(off) / BlockSize, blocksIn(end)}
	if err := l.claim(ctx, claim); err != nil {
		return err
	}
	defer l.unclaim(claim)

	buf := getBuffer(int(claim.to-claim.from) * BlockSize)
	defer buf.put()
	data := buf.p
	if off%BlockSize != 0 || len(data) == BlockSize {
		if err := l.readBlocks(ctx, data[:BlockSize], claim.from); err != nil {
			return err
		}
	}
	if end%BlockSize != 0 && len(data) > BlockSize {
		if err := l.readBlocks(ctx, data[len(data)-BlockSize:], claim.to-1); err != nil {
			return err
		}
	}
	copy(data[off%BlockSize:], p)
	w := dataWrite(data, int64(claim.from)*BlockSize)
	w.patching, w.reclaims = true, reclaims
	return l.submit(ctx, &w)
}

// claim keeps other writers off some blocks between reading and writing them.
func (l *LUN) claim(ctx context.Context, r blockRange) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.await(ctx, func() bool { return !slices.ContainsFunc(l.stage.patches, r.overlaps) })
	if err == nil {
		l.stage.patches = append(l.stage.patches, r)
	}
	return err
}

func (l *LUN) unclaim(r blockRange) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stage.patches = slices.DeleteFunc(l.stage.patches, func(o blockRange) bool { return o == r })
	l.changed.broadcast()
}

// unmap zeroes bytes [off, end), which may lie beyond the LUN's size.
func (l *LUN) unmap(ctx context.Context, off, end int64) error {
	if end >= l.Size() { // what follows is not part of the disk, and the last chunk should go as a whole
		end = (end + l.st.ChunkSize - 1) / l.st.ChunkSize * l.st.ChunkSize
	}
	from := min(int64(blocksIn(off))*BlockSize, end)
	to := max(end/BlockSize*BlockSize, from)
	for _, edge := range [][2]int64{{off, from}, {to, end}} {
		if edge[0] < edge[1] {
			if err := l.writePiece(ctx, make([]byte, edge[1]-edge[0]), edge[0], true); err != nil {
				return err
			}
		}
	}
	if from == to {
		return nil
	}
	return l.submit(ctx, &write{Entry: ring.Entry{First: uint64(from) / BlockSize, Count: uint64(to-from) / BlockSize, Zero: true}})
}

// submit waits until a write may be staged, and stages it.
func (l *LUN) submit(ctx context.Context, w *write) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.Err(); err != nil {
		return err
	}
	// Zeros are an unmap, except in a stream, whose upload leaves them out anyway and which an unmap would break up.
	if g := l.stage.open[w.First/l.st.ChunkBlocks()]; w.allZero && (g == nil || !g.streaming || l.pool.space.full.Load()) {
		w.Zero, w.data = true, nil
	}
	if w.Zero && l.neverWritten(rangeOf(w.Entry)) {
		return nil
	}
	if delay := l.paced(w, time.Now(), true); delay > 0 {
		l.mu.Unlock()
		err := sleep(ctx, delay)
		l.mu.Lock()
		if err != nil {
			return err
		}
	}
	var refused error
	err := l.await(ctx, func() bool {
		refused = l.refusal(w)
		return refused != nil || l.admits(w)
	})
	if err != nil {
		return err
	} else if refused == nil {
		l.push(w.Entry, w.data, time.Now())
	}
	return refused
}

// neverWritten reports whether an unmap would change nothing. An earlier owner's ring may hold writes to any part
// of the disk, and stays valid until the store knows that this owner writes.
func (l *LUN) neverWritten(r blockRange) bool {
	epoch := l.owner.epoch
	noOldRing := epoch == l.st.marks.Writer || epoch == l.st.Lineage.Self().From || r.from >= blocksIn(l.Size())
	return noOldRing && l.st.nextStored(r.from, r.to) == r.to && l.stage.blocks.next(r) == r.to
}

func (l *LUN) refusal(w *write) error {
	if l.stage.closing {
		return ErrClosed
	}
	if l.pool.space.full.Load() && !w.Zero && !w.reclaims {
		return ErrFull
	}
	return nil
}

// admits reports whether a write can be staged now. If not, it has roused whoever can change that.
func (l *LUN) admits(w *write) bool {
	s := &l.stage
	if !w.patching && slices.ContainsFunc(s.patches, rangeOf(w.Entry).overlaps) {
		return false
	}
	if l.WriteCache() && !s.caching {
		s.wantCaching, s.lastUsed = true, time.Now()
		l.commits.wake.ring()
		return false
	}
	if !s.ring.Fits(len(w.data)) || s.held() > l.stagingLimit() || w.Zero && len(s.zeros) >= maxStagedZeros ||
		l.opt.LogSize == NoLog && len(s.out) >= maxGroupsOut {
		l.commits.wake.ring()
		return false
	}
	return l.logAdmits(w)
}

func (l *LUN) stagingLimit() int64 {
	return l.pool.space.stagingLimit(l.ringSize(), max(l.pool.owned.Load(), 1))
}
