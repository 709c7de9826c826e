// Package cacheline writes the processor's cache back to memory, which is what makes a store to NVRAM durable.
package cacheline

import "unsafe"

// Supported reports whether WriteBack works on this processor.
func Supported() bool { return len(instructions) > 0 }

// WriteBack returns once every line that p touches has reached memory. No later store can overtake them.
func WriteBack(p []byte) { instructions[0].writeBack(p) }

// instruction is one way of writing a line back.
type instruction struct {
	name string
	line uintptr // the size of a line
	// run writes back the lines that start at first, first+line, ... below end, then fences.
	run func(first, end, line uintptr)
}

func (i instruction) writeBack(p []byte) {
	if len(p) > 0 {
		start := uintptr(unsafe.Pointer(&p[0])) // mapped memory does not move
		i.run(start&^(i.line-1), start+uintptr(len(p)), i.line)
	}
}
