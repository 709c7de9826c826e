package crc32c

import "hash/crc32"

var table = crc32.MakeTable(crc32.Castagnoli)

// Sum returns the CRC-32C of p.
func Sum(p []byte) uint32 { return crc32.Checksum(p, table) }

// Update returns the CRC-32C of the bytes that gave sum, followed by p.
func Update(sum uint32, p []byte) uint32 { return crc32.Update(sum, table, p) }

// Copy copies src to the start of dst, which must have room and must not overlap it, and returns its CRC-32C.
func Copy(dst, src []byte) uint32 {
	dst = dst[:len(src)]
	sum, n := copyFolding(dst, src)
	copy(dst[n:], src[n:])
	return Update(sum, dst[n:])
}
