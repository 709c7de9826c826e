package cacheline

// instructions holds those that this processor has, the best first. CLWB leaves the line in the cache;
// CLFLUSHOPT evicts it; CLFLUSH, which every amd64 has, also waits for each line in turn.
var instructions = func() (all []instruction) {
	const line, hasCLFLUSHOPT, hasCLWB = 64, 1 << 23, 1 << 24
	features := extendedFeatures()
	if features&hasCLWB != 0 {
		all = append(all, instruction{"CLWB", line, clwb})
	}
	if features&hasCLFLUSHOPT != 0 {
		all = append(all, instruction{"CLFLUSHOPT", line, clflushopt})
	}
	return append(all, instruction{"CLFLUSH", line, clflush})
}()

// extendedFeatures returns EBX of CPUID leaf 7, or 0 if there is no such leaf.
func extendedFeatures() uint32

func clwb(first, end, line uintptr)
func clflushopt(first, end, line uintptr)
func clflush(first, end, line uintptr)
