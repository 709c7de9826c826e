package logindex

import (
	"iter"
	"slices"

	"github.com/hdfslun/hdfslun/internal/base/offheap"
)

const (
	valueBits    = 52
	valueMask    = 1<<valueBits - 1
	regionBlocks = 1 << (64 - valueBits)
)

// Index maps block numbers to values of 52 bits.
type Index struct {
	directory offheap.Map // one key for each region that has an entry
	classes   []offheap.Buffer
	count     int
}

// New returns an empty index. The caller must Close it.
func New() *Index { return &Index{classes: make([]offheap.Buffer, len(capacities))} }

// Close gives all memory back, and leaves the index empty.
func (x *Index) Close() {
	x.directory.Close()
	for i := range x.classes {
		x.classes[i].Close()
	}
	x.count = 0
}

// Len returns the number of entries.
func (x *Index) Len() int { return x.count }

// Regions returns how many regions of 4096 blocks have an entry.
func (x *Index) Regions() int { return x.directory.Len() }

// Bytes returns the memory in use. It leaves out the slack that each size class keeps mapped, which no deletion frees.
func (x *Index) Bytes() int64 {
	total := x.directory.Mapped()
	for i := range x.classes {
		total += int64(len(x.classes[i].Bytes()))
	}
	return total
}

func regionOf(block uint64) (base uint64) { return block &^ (regionBlocks - 1) }

// entry packs a block's place in its region above its value, so that entries sort as their blocks do.
func entry(block, value uint64) uint64 { return block<<valueBits | value }

// search returns the place of block among its region's entries.
func search(entries []uint64, block uint64) (at int, found bool) {
	at, _ = slices.BinarySearch(entries, entry(block, 0))
	return at, at < len(entries) && entries[at]&^valueMask == entry(block, 0)
}

// within returns the bounds of the entries that lie in [from, to), a range that overlaps the region at base.
func within(entries []uint64, base, from, to uint64) (start, end int) {
	end = len(entries)
	if from > base {
		start, _ = search(entries, from)
	}
	if to-base < regionBlocks {
		end, _ = search(entries, to)
	}
	return start, end
}

// Get returns the value of block.
func (x *Index) Get(block uint64) (uint64, bool) {
	key, word, ok := x.directory.Ceiling(regionOf(block))
	switch {
	case !ok || key > block:
	case word&arrayFlag != 0:
		entries := x.entries(unpack(word))
		if at, found := search(entries, block); found {
			return entries[at] & valueMask, true
		}
	case key == block:
		return word, true
	}
	return 0, false
}

// Put sets the value of block, and returns the one that it had. It panics if value needs more than 52 bits.
func (x *Index) Put(block, value uint64) (old uint64, had bool) {
	if value > valueMask {
		panic("logindex: a value has more than 52 bits")
	}
	base := regionOf(block)
	key, word, ok := x.directory.Ceiling(base)
	switch {
	case !ok || regionOf(key) != base:
		x.directory.Put(block, value)
		x.count++
		return 0, false
	case word&arrayFlag != 0:
		return x.putInArray(unpack(word), block, value)
	case key == block:
		x.directory.Put(block, value)
		return word, true
	}
	a := x.allocate(base, 0)
	a.count = 1
	x.entries(a)[0] = entry(key, word)
	x.directory.Delete(key)
	return x.putInArray(a, block, value)
}

func (x *Index) putInArray(a array, block, value uint64) (old uint64, had bool) {
	entries := x.entries(a)
	at, found := search(entries, block)
	if found {
		old, entries[at] = entries[at]&valueMask, entry(block, value)
		return old, true
	}
	if a.count == capacities[a.class] {
		a = x.reclass(regionOf(block), a, a.class+1)
	}
	a.count = len(slices.Insert(x.entries(a), at, entry(block, value)))
	x.directory.Put(regionOf(block), a.pack())
	x.count++
	return 0, false
}

// Range yields the blocks in [from, to) with their values, in ascending order. The loop's body must not change
// the index.
func (x *Index) Range(from, to uint64) iter.Seq2[uint64, uint64] {
	return func(yield func(uint64, uint64) bool) {
		for key, word := range x.directory.From(regionOf(from)) {
			if key >= to || from >= to {
				return
			}
			if word&arrayFlag == 0 {
				if key >= from && !yield(key, word) {
					return
				}
				continue
			}
			entries := x.entries(unpack(word))
			start, end := within(entries, key, from, to)
			for _, e := range entries[start:end] {
				if !yield(key|e>>valueBits, e&valueMask) {
					return
				}
			}
		}
	}
}

// Count returns the number of entries in [from, to). It takes a step for each region, not for each entry.
func (x *Index) Count(from, to uint64) (count int) {
	for key, word := range x.directory.From(regionOf(from)) {
		if key >= to || from >= to {
			break
		}
		if word&arrayFlag != 0 {
			start, end := within(x.entries(unpack(word)), key, from, to)
			count += end - start
		} else if key >= from {
			count++
		}
	}
	return count
}

// DeleteRange offers the entries in [from, to) to remove, in ascending order, and deletes those for which it
// returns true. It must not use the index.
func (x *Index) DeleteRange(from, to uint64, remove func(block, value uint64) bool) {
	for from < to {
		key, word, ok := x.directory.Ceiling(regionOf(from))
		if !ok || key >= to {
			return
		}
		if word&arrayFlag != 0 {
			x.deleteInArray(key, unpack(word), from, to, remove)
		} else if key >= from && remove(key, word) {
			x.directory.Delete(key)
			x.count--
		}
		if to-regionOf(key) <= regionBlocks {
			return
		}
		from = regionOf(key) + regionBlocks
	}
}

func (x *Index) deleteInArray(base uint64, a array, from, to uint64, remove func(block, value uint64) bool) {
	entries := x.entries(a)
	kept, end := within(entries, base, from, to)
	for _, e := range entries[kept:end] {
		if !remove(base|e>>valueBits, e&valueMask) {
			entries[kept] = e
			kept++
		}
	}
	if kept == end {
		return
	}
	x.count -= end - kept
	a.count = kept + copy(entries[kept:], entries[end:])
	if a.count < 2 {
		x.directory.Delete(base)
		if a.count == 1 {
			x.directory.Put(base|entries[0]>>valueBits, entries[0]&valueMask)
		}
		x.release(a)
		return
	}
	// One class too large is let be, so that a count that hovers at a boundary does not copy the array each time.
	if class := classFor(a.count); class < a.class-1 {
		a = x.reclass(base, a, class)
	}
	x.directory.Put(base, a.pack())
}
