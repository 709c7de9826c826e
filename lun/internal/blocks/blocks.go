// Package blocks has ranges and sets of block numbers.
package blocks

import (
	"cmp"
	"slices"
)

// Range is the blocks from From up to, and not including, To.
type Range struct {
	From uint64 `json:"from"`
	To   uint64 `json:"to"`
}

// One returns the range of a single block.
func One(block uint64) Range { return Range{block, block + 1} }

// Overlaps reports whether the ranges have a block in common.
func (r Range) Overlaps(o Range) bool { return r.From < o.To && o.From < r.To }

// Set is ranges in ascending order, with gaps between them.
type Set []Range

// NewSet returns the union of ranges, which it reorders and reuses.
func NewSet(ranges []Range) Set {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.From, b.From) })
	set := Set(ranges[:0])
	for _, r := range ranges {
		if n := len(set) - 1; n >= 0 && r.From <= set[n].To {
			set[n].To = max(set[n].To, r.To)
		} else if r.From < r.To {
			set = append(set, r)
		}
	}
	return set
}

// Without returns the blocks that are in s and not in other.
func (s Set) Without(other Set) (left Set) {
	for _, r := range s {
		for ; len(other) > 0 && other[0].From < r.To; other = other[1:] {
			if r.From < other[0].From {
				left = append(left, Range{r.From, other[0].From})
			}
			if r.From = max(r.From, other[0].To); r.From >= r.To {
				break
			}
		}
		if r.From < r.To {
			left = append(left, r)
		}
	}
	return left
}

// AtMost returns a set of no more than limit ranges that covers s: it closes the smallest gaps.
func (s Set) AtMost(limit int) Set {
	if len(s) <= limit {
		return s
	}
	gaps := make([]uint64, len(s)-1)
	for i := range gaps {
		gaps[i] = s[i+1].From - s[i].To
	}
	slices.Sort(gaps)
	excess := len(s) - limit
	widest := gaps[excess-1]
	narrower, _ := slices.BinarySearch(gaps, widest)
	ties, set := excess-narrower, Set{s[0]}
	for _, r := range s[1:] {
		last := &set[len(set)-1]
		switch gap := r.From - last.To; {
		case gap < widest:
			last.To = r.To
		case gap == widest && ties > 0:
			last.To, ties = r.To, ties-1
		default:
			set = append(set, r)
		}
	}
	return set
}

// List gathers ranges in any order, in bounded memory. The zero value is empty.
type List struct{ ranges []Range }

// MaxListed is the most ranges that a List returns. Beyond it, some cover blocks that were never added.
const MaxListed = 10000

// Add notes a range.
func (l *List) Add(r Range) {
	if n := len(l.ranges) - 1; n >= 0 && l.ranges[n].To == r.From {
		l.ranges[n].To = r.To
	} else if l.ranges = append(l.ranges, r); len(l.ranges) > 4*MaxListed {
		l.ranges = l.Set()
	}
}

// Set returns what was added.
func (l *List) Set() Set { return NewSet(slices.Clone(l.ranges)).AtMost(MaxListed) }
