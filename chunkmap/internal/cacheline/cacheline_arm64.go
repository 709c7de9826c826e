package cacheline

import "golang.org/x/sys/cpu"

// instructions holds DC CVAP, which cleans a line to the point of persistence, if this processor has it (ARMv8.2).
// The older DC CVAC stops short of that point, so without DC CVAP the table uses msync.
var instructions = func() []instruction {
	if !cpu.ARM64.HasDCPOP {
		return nil
	}
	return []instruction{{"DC CVAP", 4 << (cacheType() >> 16 & 0xf), cleanToPersistence}}
}()

// cacheType returns CTR_EL0, whose bits 16 to 19 are the logarithm of the smallest data line, in 4-byte words.
func cacheType() uint64

func cleanToPersistence(first, end, line uintptr)
