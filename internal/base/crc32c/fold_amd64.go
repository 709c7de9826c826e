package crc32c

import (
	"hash/crc32"

	"github.com/klauspost/cpuid/v2"
)

// stride is the bytes in the four vector registers that fold keeps going.
const stride = 128

var (
	canFold = cpuid.CPU.Supports(cpuid.AVX2, cpuid.VPCLMULQDQ, cpuid.SSE42)
	factors = [2][2]uint64{factorsFor(stride), factorsFor(stride / 4)}
)

// factorsFor returns what to multiply the two halves of 16 bytes by, so that the sum of the products has the same
// effect on the CRC when it lies so many bytes further on.
func factorsFor(distance int) [2]uint64 {
	return [2]uint64{powerOfX(8*distance + 31), powerOfX(8*distance - 33)}
}

// powerOfX returns x to the n modulo the polynomial, with the highest power in the lowest bit as CRC-32C has it.
func powerOfX(n int) uint64 {
	p := uint32(1) << 31
	for range n {
		p = p>>1 ^ crc32.Castagnoli&-(p&1)
	}
	return uint64(p)
}

// copyFolding copies the first n bytes, as many as it can, and returns their CRC.
func copyFolding(dst, src []byte) (sum uint32, n int) {
	if n = len(src) / stride * stride; n == 0 || !canFold {
		return 0, 0
	}
	return fold(&dst[0], &src[0], n, &factors), n
}

//go:noescape
func fold(dst, src *byte, n int, factors *[2][2]uint64) uint32
