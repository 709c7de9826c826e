package lun

import (
	"math/bits"
	"sync"
)

// buffer is pooled scratch memory.
type buffer struct{ p []byte }

// Each size class is a power of two and a sixteenth, so that data and its frames fall in the same one.
var buffers [bits.UintSize]sync.Pool

func classSize(class int) int { return 1<<class + 1<<class/16 }

func getBuffer(n int) *buffer {
	class := bits.Len(uint(max(n, BlockSize))) - 1
	if n > classSize(class) {
		class++
	}
	b, _ := buffers[class].Get().(*buffer)
	if b == nil {
		b = &buffer{make([]byte, classSize(class))}
	}
	b.p = b.p[:n]
	return b
}

func (b *buffer) put() {
	if class := bits.Len(uint(cap(b.p))) - 1; cap(b.p) == classSize(class) { // an append may have replaced it
		buffers[class].Put(b)
	}
}
