package blocks

import (
	"math/bits"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func bitsOf(s Set) (bits uint64) {
	for _, r := range s {
		bits |= 1<<r.To - 1<<r.From
	}
	return bits
}

func TestSetsAgreeWithBits(t *testing.T) {
	rng := testseed.Rand(t)
	random := func() (Set, uint64) {
		ranges := make([]Range, rng.IntN(12))
		for i := range ranges {
			from := rng.Uint64N(56)
			ranges[i] = Range{from, from + rng.Uint64N(7)}
		}
		bits := bitsOf(ranges)
		return NewSet(ranges), bits
	}
	for range 5000 {
		a, aBits := random()
		b, bBits := random()
		limit := 1 + rng.IntN(4)
		few := a.AtMost(limit)
		if bitsOf(a) != aBits || len(a) != bits.OnesCount64(aBits&^(aBits<<1)) || bitsOf(a.Without(b)) != aBits&^bBits ||
			len(few) != min(len(a), limit) || aBits&^bitsOf(few) != 0 {
			t.Fatalf("%v without %v is %v, and in %d ranges %v", a, b, a.Without(b), limit, few)
		}
	}
}

func TestListIsBoundedAndForgetsNothing(t *testing.T) {
	var (
		l   List
		all Set
	)
	for block := uint64(0); block < 20*MaxListed; block += 2 {
		l.Add(One(block))
		all = append(all, One(block))
	}
	if set := l.Set(); len(l.ranges) > 4*MaxListed || len(set) > MaxListed || len(all.Without(set)) > 0 {
		t.Fatalf("%d ranges are kept, and %d returned", len(l.ranges), len(set))
	}
}
