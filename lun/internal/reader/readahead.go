package reader

import (
	"context"
	"slices"
	"sync"

	"github.com/hdfslun/hdfslun/lun/internal/scratch"
)

const (
	aheadUnit     = maxReadBlocks * blockSize
	maxAheadUnits = 8
	aheadAfter    = 128 << 10 // read in sequence
)

// LeastCache is the size of the smallest cache with which reading ahead pays.
const LeastCache = 4 * maxAheadUnits * aheadUnit

// streams notices sequential readers, and fills the cache ahead of them.
type streams struct {
	mu     sync.Mutex
	recent [4]stream // the longest-lived are replaced last
	active map[int64]chan struct{}
}

type stream struct {
	next, ahead int64 // where its next read will start, and how far has been asked for
	length      int64
}

// awaitReadAhead notes a read, and waits for any fetch of its data that is under way.
func (d *Disk) awaitReadAhead(ctx context.Context, off, n int64) error {
	for _, fetched := range d.noteRead(off, n) {
		select {
		case <-fetched:
		case <-ctx.Done():
			return context.Cause(ctx)
		}
	}
	return nil
}

func (d *Disk) noteRead(off, n int64) (underWay []chan struct{}) {
	if !d.ReadAhead {
		return nil
	}
	s := &d.streams
	s.mu.Lock()
	defer s.mu.Unlock()
	for unit := off / aheadUnit; len(s.active) > 0 && unit*aheadUnit < off+n; unit++ {
		if fetched := s.active[unit]; fetched != nil {
			underWay = append(underWay, fetched)
		}
	}
	i := slices.IndexFunc(s.recent[:], func(st stream) bool { return st.next == off })
	if i < 0 {
		i = 0
		for j := range s.recent {
			if s.recent[j].length /= 2; s.recent[j].length < s.recent[i].length {
				i = j
			}
		}
		s.recent[i] = stream{next: off + n, length: n}
		return underWay
	}
	st := &s.recent[i]
	st.next, st.length = off+n, st.length+n
	st.ahead = max(st.ahead, (st.next+aheadUnit-1)/aheadUnit*aheadUnit)
	limit := min(st.next+min(2*st.length, maxAheadUnits*aheadUnit), d.Map.Size())
	for ; st.length >= aheadAfter && st.ahead < limit && len(s.active) < maxAheadUnits; st.ahead += aheadUnit {
		d.prefetch(st.ahead / aheadUnit)
	}
	return underWay
}

// prefetch starts to read a unit into the cache. The caller holds the streams' lock.
func (d *Disk) prefetch(unit int64) {
	s := &d.streams
	if s.active == nil {
		s.active = map[int64]chan struct{}{}
	} else if s.active[unit] != nil {
		return
	}
	fetched := make(chan struct{})
	started := d.Life.Go(func() {
		buf := scratch.Get(aheadUnit)
		if v, _ := d.gather(buf.Bytes, uint64(unit)*maxReadBlocks); v != nil {
			_ = d.fetch(d.Life.Ctx, d.Fetcher.Hurried(), v, buf.Bytes) // the reader meets any error for itself
		}
		buf.Put()
		s.mu.Lock()
		delete(s.active, unit)
		s.mu.Unlock()
		close(fetched)
	})
	if started {
		s.active[unit] = fetched
	}
}
