#include "textflag.h"

// MOVE copies the 32 bytes at off, and leaves them in y.
#define MOVE(off, y) \
	VMOVDQU off(SI), y; \
	VMOVDQU y, off(DI)

// FOLD carries y forward by the factors in Y4, and adds next.
#define FOLD(y, next) \
	VPCLMULQDQ $0x00, Y4, y, Y6; \
	VPCLMULQDQ $0x11, Y4, y, y;  \
	VPXOR      next, Y6, Y6;     \
	VPXOR      Y6, y, y

// func fold(dst, src *byte, n int, factors *[2][2]uint64) uint32
TEXT ·fold(SB), NOSPLIT, $32-36
	MOVQ dst+0(FP), DI
	MOVQ src+8(FP), SI
	MOVQ n+16(FP), CX
	MOVQ factors+24(FP), DX

	MOVE(0, Y0)
	MOVE(32, Y1)
	MOVE(64, Y2)
	MOVE(96, Y3)
	MOVL           $-1, AX // a CRC starts as all ones
	VMOVD          AX, X5
	VPXOR          Y5, Y0, Y0
	VBROADCASTI128 (DX), Y4

next:
	SUBQ $128, CX
	JZ   join
	ADDQ $128, SI
	ADDQ $128, DI
	MOVE(0, Y5)
	FOLD(Y0, Y5)
	MOVE(32, Y5)
	FOLD(Y1, Y5)
	MOVE(64, Y5)
	FOLD(Y2, Y5)
	MOVE(96, Y5)
	FOLD(Y3, Y5)
	JMP  next

join:
	VBROADCASTI128 16(DX), Y4
	FOLD(Y0, Y1)
	FOLD(Y0, Y2)
	FOLD(Y0, Y3)

	// These 32 bytes have the same CRC as all of src.
	VMOVDQU Y0, (SP)
	VZEROUPPER
	XORL    AX, AX
	CRC32Q  0(SP), AX
	CRC32Q  8(SP), AX
	CRC32Q  16(SP), AX
	CRC32Q  24(SP), AX
	NOTL    AX
	MOVL    AX, ret+32(FP)
	RET
