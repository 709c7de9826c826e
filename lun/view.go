package lun

import (
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/blockcache"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// source says where a block's newest copy is.
type source struct {
	kind sourceKind
	at   uint32 // its offset in the ring or the log; or its chunk's place in view.entries
	file format.Number
}

type sourceKind uint8

const (
	nowhere sourceKind = iota // it reads as zeros
	inRing
	inLog
	inChunk // or nowhere, if the file's directory says so
	inHand  // the caller has it already
	lost
)

// view is where some blocks were at one moment. While it is pinned, none of its files is deleted.
type view struct {
	first        uint64   // of consecutive blocks
	blocks       []uint64 // or the numbers of scattered ones, which are all in logs
	sources      []source
	entries      []chunkmap.Entry
	oldestStaged uint64 // the lowest sequence number among its staged blocks
	pinned       []format.Number
}

func (v *view) block(i int) uint64 {
	if v.blocks != nil {
		return v.blocks[i]
	}
	return v.first + uint64(i)
}

// locator finds blocks. The LUN's lock is held while it is used.
type locator struct {
	l      *LUN
	staged bool // look at the stage too, not only at what the store has

	chunk   uint64 // the last one looked up, and its entry
	entry   chunkmap.Entry
	fetched bool
}

func (c *locator) find(block uint64) (_ source, seq uint64) {
	st := c.l.st
	if c.staged {
		newest := c.l.stage.blocks.get(block)
		for _, z := range slices.Backward(c.l.stage.zeros) {
			if z.Seq < newest.seq {
				break
			} else if block-z.First < z.Count {
				return source{}, 0
			}
		}
		if newest.seq != 0 {
			return source{kind: inRing, at: uint32(newest.at)}, newest.seq
		}
	}
	if value, ok := st.index.Get(block); ok {
		at := format.Location(value)
		if at == format.Unmapped {
			return source{}, 0
		}
		return source{inLog, uint32(at.Offset()), st.logs[at.Slot()].File}, 0
	}
	if chunk := block / st.ChunkBlocks(); !c.fetched || chunk != c.chunk {
		c.chunk, c.entry, c.fetched = chunk, st.entry(chunk), true
	}
	if c.entry.File == 0 {
		return source{}, 0
	}
	return source{kind: inChunk, file: format.Number(c.entry.File)}, 0
}

// add appends a block's source, which the locator has just found.
func (v *view) add(src source, c *locator) {
	if src.kind == inChunk {
		if n := len(v.entries); n == 0 || v.entries[n-1] != c.entry {
			v.entries = append(v.entries, c.entry)
		}
		src.at = uint32(len(v.entries) - 1)
	}
	v.sources = append(v.sources, src)
}

// capture returns a pinned view. The caller holds the LUN's lock.
func (l *LUN) capture(first, count uint64, staged bool) *view {
	v := &view{first: first, sources: make([]source, 0, count), oldestStaged: ^uint64(0)}
	c := locator{l: l, staged: staged}
	for block := first; block < first+count; block++ {
		src, seq := c.find(block)
		if v.add(src, &c); src.kind == inRing {
			v.oldestStaged = min(v.oldestStaged, seq)
		}
	}
	l.pin(v)
	return v
}

// peek copies a block if it is in memory. The caller holds the LUN's lock.
func (l *LUN) peek(block uint64, src source, dst []byte) bool {
	switch src.kind {
	case nowhere:
		clear(dst)
	case inRing:
		copy(dst, l.stage.ring.Bytes(int(src.at), BlockSize))
	default:
		return l.pool.cache != nil && l.pool.cache.Get(l.cacheKey(block, src), dst)
	}
	return true
}

// cacheKey names bytes that never change, so the cache is never stale, and clones share it.
func (l *LUN) cacheKey(block uint64, src source) blockcache.Key {
	if src.kind == inLog {
		block = uint64(src.at) // a log may hold a block many times
	}
	return blockcache.Key{Maker: l.st.file(src.file, "").Maker.Short(), File: uint64(src.file), Block: block}
}
