// Package scratch lends buffers, so that moving data makes no garbage.
package scratch

import (
	"math/bits"
	"sync"
)

const smallest = 4096

// Buffer is pooled scratch memory.
type Buffer struct{ Bytes []byte }

// Each size class is a power of two and a sixteenth, so that data and its frames fall in the same one.
var buffers [bits.UintSize]sync.Pool

func classSize(class int) int { return 1<<class + 1<<class/16 }

// Get returns n bytes with anything in them.
func Get(n int) *Buffer {
	class := bits.Len(uint(max(n, smallest))) - 1
	if n > classSize(class) {
		class++
	}
	b, _ := buffers[class].Get().(*Buffer)
	if b == nil {
		b = &Buffer{make([]byte, classSize(class))}
	}
	b.Bytes = b.Bytes[:n]
	return b
}

// Put gives the memory back.
func (b *Buffer) Put() {
	if class := bits.Len(uint(cap(b.Bytes))) - 1; cap(b.Bytes) == classSize(class) { // an append may have replaced it
		buffers[class].Put(b)
	}
}
