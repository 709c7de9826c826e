package logindex

import "slices"

// capacities holds the number of entries that fit in each size class.
var capacities = func() (all []int) {
	for n := 2; n < regionBlocks; n += max(1, n/8) {
		all = append(all, n)
	}
	return append(all, regionBlocks)
}()

// array locates a region's entries. The directory holds it packed in a word, with arrayFlag set.
type array struct{ class, count, cell int }

const arrayFlag = 1 << 63

func (a array) pack() uint64 {
	return arrayFlag | uint64(a.class)<<56 | uint64(a.count)<<40 | uint64(a.cell)
}

func unpack(word uint64) array {
	return array{class: int(word >> 56 & 0x7f), count: int(word >> 40 & 0xffff), cell: int(word & (1<<40 - 1))}
}

// cell returns the words of a cell: the region's first block, then room for its entries.
func (x *Index) cell(class, number int) []uint64 {
	width := 1 + capacities[class]
	return x.classes[class].Words()[number*width:][:width:width]
}

// entries returns an array's contents, with the capacity of its cell, so that they can be edited in place.
func (x *Index) entries(a array) []uint64 { return x.cell(a.class, a.cell)[1:][:a.count] }

func classFor(count int) int {
	class, _ := slices.BinarySearch(capacities, count)
	return class
}

// allocate returns an empty array for the region that starts at base.
func (x *Index) allocate(base uint64, class int) array {
	width, words := 1+capacities[class], len(x.classes[class].Words())
	x.classes[class].Resize(8 * (words + width))
	a := array{class: class, cell: words / width}
	x.cell(class, a.cell)[0] = base
	return a
}

// release frees an array's cell, and closes the gap.
func (x *Index) release(a array) {
	width := 1 + capacities[a.class]
	last := len(x.classes[a.class].Words())/width - 1
	if a.cell != last {
		cell := x.cell(a.class, a.cell)
		copy(cell, x.cell(a.class, last))
		word, _ := x.directory.Get(cell[0])
		moved := unpack(word)
		moved.cell = a.cell
		x.directory.Put(cell[0], moved.pack())
	}
	x.classes[a.class].Resize(8 * last * width)
}

// reclass moves an array to another size class. The caller puts the result in the directory.
func (x *Index) reclass(base uint64, a array, class int) array {
	moved := x.allocate(base, class)
	moved.count = a.count
	copy(x.entries(moved), x.entries(a))
	x.release(a)
	return moved
}
