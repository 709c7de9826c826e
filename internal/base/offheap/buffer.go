package offheap

import (
	"fmt"
	"unsafe"

	"golang.org/x/sys/unix"
)

// granule is the step in which mappings change size. It is a multiple of every page size in use.
const granule = 64 << 10

// Buffer is a resizable run of bytes. The zero Buffer is empty and ready for use.
type Buffer struct {
	mapping []byte
	size    int
}

// Bytes returns the contents. The slice is valid until the next Resize or Close.
func (b *Buffer) Bytes() []byte { return b.mapping[:b.size] }

// Words is Bytes, seen as numbers in the machine's own byte order.
func (b *Buffer) Words() []uint64 {
	return unsafe.Slice((*uint64)(unsafe.Pointer(unsafe.SliceData(b.mapping))), b.size/8)
}

// Mapped returns how many bytes the buffer may keep resident.
func (b *Buffer) Mapped() int64 { return int64(len(b.mapping)) }

// Resize keeps the first size bytes. Bytes that it adds have no defined value. Like the heap, it panics when the
// kernel has no memory to give.
func (b *Buffer) Resize(size int) {
	// The slack keeps a size that goes up and down from calling the kernel each time.
	slack := size/32 + granule
	if size > len(b.mapping) || len(b.mapping) > size+3*slack {
		b.remap((size + slack) / granule * granule)
	}
	b.size = size
}

func (b *Buffer) remap(length int) {
	var mapping []byte
	var err error
	if b.mapping == nil {
		mapping, err = unix.Mmap(-1, 0, length, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANON)
	} else {
		mapping, err = unix.Mremap(b.mapping, length, unix.MREMAP_MAYMOVE)
	}
	if err != nil {
		panic(fmt.Sprintf("out of memory: mapping %d bytes: %v", length, err))
	}
	b.mapping = mapping
}

// Close gives all memory back, and leaves the buffer empty.
func (b *Buffer) Close() {
	if b.mapping != nil {
		_ = unix.Munmap(b.mapping) // fails only for a range that is not a mapping
	}
	*b = Buffer{}
}
