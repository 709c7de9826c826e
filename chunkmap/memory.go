package chunkmap

import "github.com/hdfslun/hdfslun/internal/base/offheap"

// Memory is what a table lives on. The table reads it directly, and changes it only through Store.
type Memory interface {
	// Bytes returns the contents. The slice is valid until the next Resize or Close.
	Bytes() []byte
	// Resize cuts the memory short, or extends it with zeros. Stores within the new size cannot run out of space.
	Resize(size int) error
	// Store sets the 8 bytes at off, a multiple of 8, to a little-endian word, all at once.
	Store(off int, word uint64)
	// WriteBack makes a range durable before any later store, where the processor alone can do that. Elsewhere it
	// does nothing.
	WriteBack(off, length int)
	// Sync makes every store and the size durable.
	Sync() error
	// Persistence returns "dax", "msync" or "memory".
	Persistence() string
	// Close releases the memory. It does not sync.
	Close() error
}

// volatile is memory that ends with the process.
type volatile struct{ offheap.Buffer }

var _ Memory = (*volatile)(nil)

func (v *volatile) Resize(size int) error {
	kept := min(size, len(v.Bytes()))
	v.Buffer.Resize(size)
	clear(v.Bytes()[kept:])
	return nil
}

func (v *volatile) Store(off int, word uint64) { le.PutUint64(v.Bytes()[off:], word) }
func (v *volatile) WriteBack(int, int)         {}
func (v *volatile) Sync() error                { return nil }
func (v *volatile) Persistence() string        { return "memory" }

func (v *volatile) Close() error {
	v.Buffer.Close()
	return nil
}
