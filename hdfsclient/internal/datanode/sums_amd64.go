package datanode

import (
	"encoding/binary"

	"golang.org/x/sys/cpu"
)

// appendSumsByFours appends the CRC-32C of as many chunks as it can, and returns the rest. Four chunks side by side keep
// the processor's CRC unit busy; package crc32 must split one chunk for that, and joining the parts costs more.
func appendSumsByFours(b, data []byte) (_, rest []byte) {
	var sums [4]uint32
	for ; cpu.X86.HasSSE42 && len(data) >= 4*usualChunk; data = data[4*usualChunk:] {
		sumFour((*[4 * usualChunk]byte)(data), &sums)
		for _, sum := range sums {
			b = binary.BigEndian.AppendUint32(b, sum)
		}
	}
	return b, data
}

//go:noescape
func sumFour(chunks *[4 * usualChunk]byte, sums *[4]uint32)
