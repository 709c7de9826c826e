package crc32c

import (
	"bytes"
	"hash/crc32"
	"math/rand/v2"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func TestCopyAgreesWithTheStandardLibrary(t *testing.T) {
	rng := rand.New(rand.NewPCG(testseed.Get(t), 0))
	data := make([]byte, 9000)
	for i := range data {
		data[i] = byte(rng.Uint32())
	}
	for n := range len(data) - 64 {
		src, at := data[rng.IntN(64):][:n], rng.IntN(64)
		got, want := make([]byte, len(data)), make([]byte, len(data))
		copy(want[at:], src)
		if sum := Copy(got[at:], src); sum != crc32.Checksum(src, crc32.MakeTable(crc32.Castagnoli)) {
			t.Fatalf("%d bytes have the wrong sum", n)
		}
		if !bytes.Equal(got, want) {
			t.Fatalf("%d bytes were copied wrongly", n)
		}
	}
}

// BenchmarkUnframing takes 4 KiB blocks out of their frames, in more memory than a core's own caches hold.
func BenchmarkUnframing(b *testing.B) {
	const block, frame, count = 4096, 4100, 2048
	src, dst := bytes.Repeat([]byte{1}, count*frame), make([]byte, count*block)
	twoPasses := func(dst, src []byte) uint32 {
		sum := Sum(src)
		copy(dst, src)
		return sum
	}
	for name, move := range map[string]func(dst, src []byte) uint32{"one pass": Copy, "two passes": twoPasses} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(block)
			for i := 0; b.Loop(); i = (i + 1) % count {
				move(dst[i*block:], src[i*frame:][:block])
			}
		})
	}
}
