package array

import (
	"bytes"
	"encoding/binary"
	"hash/crc32"
)

const (
	// sumsSuffix ends the name of the checksums that lie beside a replica.
	sumsSuffix     = "~sum"
	sumsMagic      = "HLUNSUM\n"
	sumsHeaderSize = 20
	blockSize      = 1 << 20
	maxSumsSize    = 16 << 20
)

var le = binary.LittleEndian

// sums is a file's length and the checksum of each block.
type sums struct {
	length int64
	blocks []uint32
}

func (s *sums) add(p []byte) {
	for len(p) > 0 {
		used := int(s.length % blockSize)
		if used == 0 {
			s.blocks = append(s.blocks, 0)
		}
		n, last := min(len(p), blockSize-used), &s.blocks[len(s.blocks)-1]
		*last = crc32.Update(*last, castagnoli, p[:n])
		s.length, p = s.length+int64(n), p[n:]
	}
}

func (s *sums) encode(name string) []byte {
	p := le.AppendUint64(le.AppendUint32([]byte(sumsMagic), formatVersion), uint64(s.length))
	for _, sum := range s.blocks {
		p = le.AppendUint32(p, sum)
	}
	return le.AppendUint32(p, crc32.Update(crc32.Checksum([]byte(name), castagnoli), castagnoli, p))
}

// decodeSums returns nil unless p is intact and belongs to the file of this name.
func decodeSums(name string, p []byte) *sums {
	if len(p) < sumsHeaderSize {
		return nil
	}
	s := &sums{length: int64(le.Uint64(p[12:]))}
	for at := sumsHeaderSize; at+2*crc32.Size <= len(p); at += crc32.Size {
		s.blocks = append(s.blocks, le.Uint32(p[at:]))
	}
	if s.length < 0 || (s.length+blockSize-1)/blockSize != int64(len(s.blocks)) || !bytes.Equal(s.encode(name), p) {
		return nil
	}
	return s
}
