package datanode

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
	"slices"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func TestSumsAgreeWithTheStandardLibrary(t *testing.T) {
	rng, data := testseed.Rand(t), make([]byte, 20*usualChunk)
	for i := range data {
		data[i] = byte(rng.Uint32())
	}
	for range 500 {
		part := data[rng.IntN(usualChunk):][:rng.IntN(19*usualChunk)]
		var want []byte
		for chunk := range slices.Chunk(part, usualChunk) {
			want = binary.BigEndian.AppendUint32(want, crc32.Checksum(chunk, castagnoli))
		}
		if got := appendSums(nil, part, usualChunk, castagnoli); !bytes.Equal(got, want) {
			t.Fatalf("for %d bytes, got %x, want %x", len(part), got, want)
		}
	}
}

func BenchmarkSums(b *testing.B) {
	data, sums := make([]byte, 64<<10), []byte(nil)
	b.SetBytes(int64(len(data)))
	for b.Loop() {
		sums = appendSums(sums[:0], data, usualChunk, castagnoli)
	}
}
