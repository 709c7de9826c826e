#include "textflag.h"

// func sumFour(chunks *[2048]byte, sums *[4]uint32)
TEXT ·sumFour(SB), NOSPLIT, $0-16
	MOVQ chunks+0(FP), SI
	MOVQ sums+8(FP), DI
	LEAQ 512(SI), R8
	MOVL $-1, AX
	MOVL $-1, BX
	MOVL $-1, CX
	MOVL $-1, DX

next:
	CRC32Q (SI), AX
	CRC32Q 512(SI), BX
	CRC32Q 1024(SI), CX
	CRC32Q 1536(SI), DX
	ADDQ   $8, SI
	CMPQ   SI, R8
	JNE    next

	NOTL AX
	NOTL BX
	NOTL CX
	NOTL DX
	MOVL AX, (DI)
	MOVL BX, 4(DI)
	MOVL CX, 8(DI)
	MOVL DX, 12(DI)
	RET
