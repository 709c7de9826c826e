#include "textflag.h"

// MOVE copies the 64 bytes at off, and leaves them in z.
#define MOVE(off, z) \
	VMOVDQU64 off(SI), z; \
	VMOVDQU64 z, off(DI)

// FOLD carries z forward by the factors in Z4, and adds next.
#define FOLD(z, next) \
	VPCLMULQDQ $0x00, Z4, z, Z6; \
	VPCLMULQDQ $0x11, Z4, z, z;  \
	VPTERNLOGQ $0x96, Z6, next, z

// func fold(dst, src *byte, n int, factors *[2][2]uint64) uint32
TEXT ·fold(SB), NOSPLIT, $64-36
	MOVQ dst+0(FP), DI
	MOVQ src+8(FP), SI
	MOVQ n+16(FP), CX
	MOVQ factors+24(FP), DX

	MOVE(0, Z0)
	MOVE(64, Z1)
	MOVE(128, Z2)
	MOVE(192, Z3)
	MOVL            $-1, AX // a CRC starts as all ones
	VMOVD           AX, X5
	VPXORQ          Z5, Z0, Z0
	VBROADCASTI32X4 (DX), Z4

next:
	SUBQ $256, CX
	JZ   join
	ADDQ $256, SI
	ADDQ $256, DI
	MOVE(0, Z5)
	FOLD(Z0, Z5)
	MOVE(64, Z5)
	FOLD(Z1, Z5)
	MOVE(128, Z5)
	FOLD(Z2, Z5)
	MOVE(192, Z5)
	FOLD(Z3, Z5)
	JMP  next

join:
	VBROADCASTI32X4 16(DX), Z4
	FOLD(Z0, Z1)
	FOLD(Z0, Z2)
	FOLD(Z0, Z3)

	// These 64 bytes have the same CRC as all of src.
	VMOVDQU64 Z0, (SP)
	VZEROUPPER
	XORL      AX, AX
	CRC32Q    0(SP), AX
	CRC32Q    8(SP), AX
	CRC32Q    16(SP), AX
	CRC32Q    24(SP), AX
	CRC32Q    32(SP), AX
	CRC32Q    40(SP), AX
	CRC32Q    48(SP), AX
	CRC32Q    56(SP), AX
	NOTL      AX
	MOVL      AX, ret+32(FP)
	RET
