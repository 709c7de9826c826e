package lun

import (
	"context"
	"fmt"
	"time"
)

// maxReadBlocks bounds how long one read holds the lock, and the memory for an unaligned one.
const maxReadBlocks = 256

// ReadAt fills p from off. It returns the newest data or an error, never anything else.
func (l *LUN) ReadAt(ctx context.Context, p []byte, off int64) error {
	began := time.Now()
	err := l.checkRange(off, int64(len(p)))
	if err == nil {
		err = l.readAhead(ctx, off, int64(len(p)))
	}
	for rest := p; err == nil && len(rest) > 0; {
		n := min(len(rest), maxReadBlocks*BlockSize-int(off%BlockSize))
		err = l.readPiece(ctx, rest[:n], off)
		rest, off = rest[n:], off+int64(n)
	}
	return l.finish(ctx, &l.meters.reads, began, int64(len(p)), err)
}

// TryReadAt is ReadAt if all of p is in memory. Otherwise it returns false, with anything in p.
func (l *LUN) TryReadAt(p []byte, off int64) bool {
	began, n := time.Now(), int64(len(p))
	if (off|n)%BlockSize != 0 || n > maxReadBlocks*BlockSize || l.checkRange(off, n) != nil {
		return false
	}
	l.mu.RLock()
	ok, hits := l.Err() == nil, int64(0)
	c := locator{l: l, staged: true}
	for i := int64(0); ok && i < n; i += BlockSize {
		block := uint64(off+i) / BlockSize
		src, _ := c.find(block)
		if ok = l.peek(block, src, p[i:][:BlockSize]); src.file != 0 {
			hits++
		}
	}
	l.mu.RUnlock()
	now := time.Now()
	if !ok || !l.ReadOnly() && !l.owner.leased(now) {
		return false
	}
	if hits > 0 {
		l.meters.cacheHits.Add(hits)
		l.noteRead(off, n)
	}
	l.meters.reads.note(n, now.Sub(began), nil)
	return true
}

func (l *LUN) readPiece(ctx context.Context, p []byte, off int64) error {
	first, end := uint64(off)/BlockSize, off+int64(len(p))
	if (off|end)%BlockSize == 0 {
		return l.readBlocks(ctx, p, first)
	}
	buf := getBuffer(int(blocksIn(end)-first) * BlockSize)
	defer buf.put()
	err := l.readBlocks(ctx, buf.p, first)
	copy(p, buf.p[off%BlockSize:])
	return err
}

// readBlocks reads whole blocks, from memory where it can, and caches the rest.
func (l *LUN) readBlocks(ctx context.Context, p []byte, first uint64) error {
	v, err := l.gather(p, first)
	if v == nil {
		return err
	}
	defer l.unpin(v)
	ctx, done := l.bound(ctx)
	defer done()
	if err := l.fetch(ctx, v, 0, len(v.sources), p); err != nil {
		return err
	}
	for i, src := range v.sources {
		block := first + uint64(i)
		if src.kind == lost {
			l.meters.damagedReads.Add(1)
			name := l.nameOf(src.file)
			l.log.Error("stored data is damaged; run hdfslun check --read-data", "offset", block*BlockSize, "file", name)
			return fmt.Errorf("%w: the block at byte %d, in %s", ErrDamaged, block*BlockSize, name)
		}
		if (src.kind == inLog || src.kind == inChunk) && l.pool.cache != nil {
			l.pool.cache.Put(l.cacheKey(block, src), p[i*BlockSize:][:BlockSize])
		}
	}
	return nil
}

// gather copies the blocks that are in memory. If others are left, it returns a pinned view of them.
func (l *LUN) gather(p []byte, first uint64) (v *view, err error) {
	err = l.inspect(func() {
		count := len(p) / BlockSize
		v = &view{first: first, sources: make([]source, 0, count)}
		c := locator{l: l, staged: true}
		var hits, misses int64
		for i := range count {
			src, _ := c.find(first + uint64(i))
			if !l.peek(first+uint64(i), src, p[i*BlockSize:][:BlockSize]) {
				misses++
			} else {
				if src.file != 0 {
					hits++
				}
				src = source{kind: inHand}
			}
			v.add(src, &c)
		}
		l.meters.cacheHits.Add(hits)
		if l.meters.cacheMisses.Add(misses); misses == 0 {
			v = nil
		} else {
			l.pin(v)
		}
	})
	return v, err
}

// Extent describes the run of up to limit bytes at off: its length, and whether it may hold anything but zeros.
func (l *LUN) Extent(ctx context.Context, off, limit int64) (length int64, mapped bool, err error) {
	if limit = min(limit, l.Size()-off); limit <= 0 || off < 0 {
		return 0, false, invalid("range: no bytes at %d, on a LUN of %d", off, l.Size())
	}
	const maxLook = 4096
	r := blockRange{uint64(off) / BlockSize, blocksIn(off + limit)}
	var v *view
	err = l.inspect(func() {
		if next := l.stage.blocks.next(blockRange{r.from, l.st.nextStored(r.from, r.to)}); next > r.from {
			r.to = next
		} else {
			v = l.capture(r.from, min(r.to-r.from, maxLook), true)
		}
	})
	if v != nil {
		defer l.unpin(v)
		ctx, done := l.bound(ctx)
		defer done()
		if _, err = l.resolve(ctx, v, 0, len(v.sources)); err == nil {
			mapped, r.to = v.sources[0].kind != nowhere, r.from
			for i := 0; i < len(v.sources) && (v.sources[i].kind != nowhere) == mapped; i++ {
				r.to++
			}
		}
	}
	if err == nil {
		err = l.confirm(ctx, time.Now())
	}
	return min(int64(r.to)*BlockSize-off, limit), mapped, err
}
