package offheap

import (
	"iter"
	"slices"
	"unsafe"
)

const (
	leafPairs = 256
	leafBytes = leafPairs * int(unsafe.Sizeof(pair{}))
)

type pair struct{ key, value uint64 }

// leaf locates a sorted run of pairs. It is never empty.
type leaf struct {
	first uint64 // the run's lowest key
	cell  uint32
	count uint32
}

// Map is an ordered map: a B+ tree of two levels, whose leaves are off the heap. A pair costs about 23 bytes, or
// 16 if keys arrive in ascending order. The zero Map is empty and ready for use.
type Map struct {
	leaves []leaf // in key order
	cells  Buffer // one cell for each leaf, with no gaps
	count  int
}

// Len returns the number of keys.
func (m *Map) Len() int { return m.count }

// Mapped returns the bytes of memory in use.
func (m *Map) Mapped() int64 {
	return m.cells.Mapped() + int64(cap(m.leaves))*int64(unsafe.Sizeof(leaf{}))
}

// Close gives all memory back, and leaves the map empty.
func (m *Map) Close() {
	m.cells.Close()
	*m = Map{}
}

// Get returns the value of key.
func (m *Map) Get(key uint64) (uint64, bool) {
	if found, value, ok := m.Ceiling(key); ok && found == key {
		return value, true
	}
	return 0, false
}

// Ceiling returns the pair with the lowest key that is at least from.
func (m *Map) Ceiling(from uint64) (key, value uint64, ok bool) {
	for key, value := range m.From(from) {
		return key, value, true
	}
	return 0, 0, false
}

// From yields the pairs whose key is at least from, in ascending order. The loop's body must not change the map.
func (m *Map) From(from uint64) iter.Seq2[uint64, uint64] {
	return func(yield func(uint64, uint64) bool) {
		for l, at, _ := m.search(from); l < len(m.leaves); l, at = l+1, 0 {
			for _, p := range m.pairs(l)[at:] {
				if !yield(p.key, p.value) {
					return
				}
			}
		}
	}
}

// Put sets the value of key.
func (m *Map) Put(key, value uint64) {
	l, at, found := m.search(key)
	if found {
		m.pairs(l)[at].value = value
		return
	}
	switch {
	case len(m.leaves) == 0:
		m.addLeaf(0)
	case at == leafPairs && l == len(m.leaves)-1: // ascending keys leave full leaves behind them
		l, at = l+1, 0
		m.addLeaf(l)
	case m.leaves[l].count == leafPairs:
		m.split(l)
		if at > leafPairs/2 {
			l, at = l+1, at-leafPairs/2
		}
	}
	m.set(l, slices.Insert(m.pairs(l), at, pair{key, value}))
	m.count++
}

// Delete removes key, if it is there.
func (m *Map) Delete(key uint64) {
	l, at, found := m.search(key)
	if !found {
		return
	}
	m.count--
	if m.leaves[l].count == 1 {
		m.dropLeaf(l)
		return
	}
	m.set(l, slices.Delete(m.pairs(l), at, at+1))
	m.joinIfSmall(l)
	m.joinIfSmall(l - 1)
}

// search returns the leaf in which key belongs, and its place there.
func (m *Map) search(key uint64) (l, at int, found bool) {
	if len(m.leaves) == 0 {
		return 0, 0, false
	}
	for end := len(m.leaves); end-l > 1; {
		if middle := (l + end) / 2; m.leaves[middle].first <= key {
			l = middle
		} else {
			end = middle
		}
	}
	pairs := m.pairs(l)
	for end := len(pairs); at < end; {
		if middle := (at + end) / 2; pairs[middle].key < key {
			at = middle + 1
		} else {
			end = middle
		}
	}
	return l, at, at < len(pairs) && pairs[at].key == key
}

func (m *Map) cell(number uint32) *[leafPairs]pair {
	return (*[leafPairs]pair)(unsafe.Pointer(&m.cells.Bytes()[int(number)*leafBytes]))
}

// pairs returns a leaf's contents, with the capacity of its cell, so that they can be edited in place.
func (m *Map) pairs(l int) []pair { return m.cell(m.leaves[l].cell)[:m.leaves[l].count] }

// set records the outcome of such an edit.
func (m *Map) set(l int, pairs []pair) {
	m.leaves[l].first, m.leaves[l].count = pairs[0].key, uint32(len(pairs))
}

func (m *Map) addLeaf(l int) {
	m.leaves = slices.Insert(m.leaves, l, leaf{cell: uint32(len(m.leaves))})
	m.cells.Resize(len(m.leaves) * leafBytes)
}

func (m *Map) split(l int) {
	m.addLeaf(l + 1)
	pairs := m.pairs(l)
	m.set(l+1, append(m.pairs(l+1), pairs[leafPairs/2:]...))
	m.set(l, pairs[:leafPairs/2])
}

func (m *Map) joinIfSmall(l int) {
	if l < 0 || l+1 >= len(m.leaves) || m.leaves[l].count+m.leaves[l+1].count > leafPairs*3/4 {
		return
	}
	m.set(l, append(m.pairs(l), m.pairs(l+1)...))
	m.dropLeaf(l + 1)
}

// dropLeaf moves the last cell into the one that falls free, so that the buffer can shrink.
func (m *Map) dropLeaf(l int) {
	free := m.leaves[l].cell
	m.leaves = slices.Delete(m.leaves, l, l+1)
	if last := uint32(len(m.leaves)); free != last {
		owner, _, _ := m.search(m.cell(last)[0].key)
		*m.cell(free) = *m.cell(last)
		m.leaves[owner].cell = free
	}
	m.cells.Resize(len(m.leaves) * leafBytes)
	if len(m.leaves) < cap(m.leaves)/4 {
		m.leaves = slices.Clone(m.leaves)
	}
}
