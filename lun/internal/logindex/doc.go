// Package logindex is the ordered map from a block's number to its place in the log.
//
// A big LUN has tens of millions of logged blocks, so an entry must be small, and must not be on the Go heap.
// Blocks are grouped in regions of 4096. Within a region a block needs 12 bits, which leaves 52 of a word for its
// value, and the region is a sorted array of such words:
//
//	directory (ordered by block)          size classes (cells with no gaps)
//	a region's first block → array ─────→ [first block | entry | entry | ... | room]
//	a lone block           → its value
//
// A region with one entry has no array, so scattered writes cost about 23 bytes each, and dense ones under 9.
// Arrays come in size classes an eighth apart. When an array leaves its class, the class's last one is moved into
// the gap; the first word of a cell says whose it is. So memory never fragments, and shrinks with the index.
//
// An Index does not lock: Get, Range, Count and the sizes may run together, and a change must run alone.
package logindex
