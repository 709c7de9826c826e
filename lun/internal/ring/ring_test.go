package ring

import (
	"bytes"
	"slices"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

const size = headerSize + 10*blockSize

var id = [16]byte{1}

func push(r *Ring, prev, seq, blocks uint64) Entry {
	e := Entry{Seq: seq, Prev: prev, First: seq, Count: max(blocks, 1), Zero: blocks == 0}
	data := bytes.Repeat([]byte{byte(seq)}, e.dataSize())
	r.Append(&e, data)
	return e
}

func TestScanFindsWhatWasStagedThroughWraps(t *testing.T) {
	rng, r := testseed.Rand(t), On(make([]byte, size), id)
	r.Start(1, 7, 0, nil)
	var held []Entry
	for seq := uint64(1); seq < 3000; seq++ {
		blocks := rng.Uint64N(4)
		for len(held) > 0 && (!r.Fits(int(blocks)*blockSize) || rng.IntN(4) == 0) {
			if held = held[1:]; len(held) == 0 {
				r.Release(nil)
			} else {
				r.Release(&held[0])
			}
		}
		held = append(held, push(r, seq-1, seq, blocks))
		from := rng.IntN(len(held))
		if found := On(r.mem, id).Scan(held[from].Prev, 7); !slices.Equal(found.Entries, held[from:]) || !found.Whole {
			t.Fatalf("found %+v, want %+v", found, held[from:])
		}
	}
}

func TestOnlyTheUnbrokenRunOfThisLUNCounts(t *testing.T) {
	r := On(make([]byte, size), id)
	r.Start(1, 7, 0, nil)
	entries := []Entry{push(r, 0, 1, 1), push(r, 1, 2, 1), push(r, 2, 3, 1)}
	if found := On(r.mem, [16]byte{2}).Scan(0, 7); found.Epoch != 0 || found.Entries != nil {
		t.Errorf("another LUN finds %+v", found)
	}
	if r.Scan(0, 8).Whole {
		t.Error("the ring is trusted to be whole after a restart of the machine")
	}
	r.mem[entries[1].At+100] ^= 1
	found := r.Scan(0, 7)
	if !slices.Equal(found.Entries, entries[:1]) || found.Whole {
		t.Fatalf("with the second entry damaged, found %+v", found)
	}
	// The next owner's first entry takes the second's place exactly. The third must not join it.
	r.Start(2, 7, 1, found.Entries)
	want := []Entry{entries[0], push(r, 1, 1<<40, 1)}
	if found := r.Scan(0, 7); !slices.Equal(found.Entries, want) {
		t.Fatalf("found %+v, want %+v", found, want)
	}
}

func FuzzScan(f *testing.F) {
	f.Add(uint16(tailAt), []byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff, 0xff})
	f.Add(uint16(headerSize+24), []byte{9})
	f.Fuzz(func(t *testing.T, at uint16, scribble []byte) {
		r := On(make([]byte, size), id)
		r.Start(1, 7, 0, nil)
		entries := []Entry{push(r, 0, 1, 1), push(r, 1, 2, 0), push(r, 2, 3, 2)}
		copy(r.mem[int(at)%size:], scribble)
		for i, e := range r.Scan(0, 7).Entries {
			if e != entries[i] || bytes.Count(r.Bytes(e.At, e.dataSize()), []byte{byte(e.Seq)}) != e.dataSize() {
				t.Fatalf("entry %d is %+v", i, e)
			}
		}
	})
}
