#include "textflag.h"

// func extendedFeatures() uint32
TEXT ·extendedFeatures(SB), NOSPLIT, $0-4
	MOVL $0, ret+0(FP)
	XORL AX, AX
	CPUID
	CMPL AX, $7
	JB   done
	MOVL $7, AX
	XORL CX, CX
	CPUID
	MOVL BX, ret+0(FP)

done:
	RET

// func clwb(first, end, line uintptr)
TEXT ·clwb(SB), NOSPLIT, $0-24
	MOVQ first+0(FP), AX

next:
	CLWB (AX)
	ADDQ line+16(FP), AX
	CMPQ AX, end+8(FP)
	JB   next
	SFENCE
	RET

// func clflushopt(first, end, line uintptr)
TEXT ·clflushopt(SB), NOSPLIT, $0-24
	MOVQ first+0(FP), AX

next:
	CLFLUSHOPT (AX)
	ADDQ line+16(FP), AX
	CMPQ AX, end+8(FP)
	JB   next
	SFENCE
	RET

// func clflush(first, end, line uintptr)
TEXT ·clflush(SB), NOSPLIT, $0-24
	MOVQ first+0(FP), AX

next:
	CLFLUSH (AX)
	ADDQ line+16(FP), AX
	CMPQ AX, end+8(FP)
	JB   next
	SFENCE
	RET
