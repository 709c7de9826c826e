package iscsitest

import (
	"context"
	"fmt"
	"iter"
	"slices"
	"sync"
	"sync/atomic"
)

const blockSize = 4096

// MemDisk is a sparse disk in memory, with every optional method that a target
// looks for. It refuses ranges outside its size.
type MemDisk struct {
	size atomic.Int64

	mu           sync.RWMutex
	blocks       map[int64]*[blockSize]byte
	reservations []byte
}

// NewMemDisk returns a disk of zeros.
func NewMemDisk(size int64) *MemDisk {
	d := &MemDisk{blocks: make(map[int64]*[blockSize]byte)}
	d.Resize(size)
	return d
}

// Size returns the capacity.
func (d *MemDisk) Size() int64 { return d.size.Load() }

// Resize changes the capacity.
func (d *MemDisk) Resize(size int64) { d.size.Store(size) }

func (d *MemDisk) check(off, length int64) error {
	if off < 0 || length < 0 || length > d.Size()-off {
		return fmt.Errorf("%d bytes at %d are outside the disk", length, off)
	}
	return nil
}

// parts cuts p, which lies at off, at the block boundaries.
func parts(p []byte, off int64) iter.Seq2[int64, []byte] {
	return func(yield func(int64, []byte) bool) {
		for len(p) > 0 {
			n := min(int64(len(p)), blockSize-off%blockSize)
			if !yield(off, p[:n]) {
				return
			}
			p, off = p[n:], off+n
		}
	}
}

// ReadAt fills p.
func (d *MemDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	d.mu.RLock()
	defer d.mu.RUnlock()
	for at, part := range parts(p, off) {
		if block := d.blocks[at/blockSize]; block != nil {
			copy(part, block[at%blockSize:])
		} else {
			clear(part)
		}
	}
	return d.check(off, int64(len(p)))
}

// WriteAt stores p.
func (d *MemDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	if err := d.check(off, int64(len(p))); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	for at, part := range parts(p, off) {
		if d.blocks[at/blockSize] == nil {
			d.blocks[at/blockSize] = new([blockSize]byte)
		}
		copy(d.blocks[at/blockSize][at%blockSize:], part)
	}
	return nil
}

// WriteAtomic is WriteAt.
func (d *MemDisk) WriteAtomic(ctx context.Context, p []byte, off int64) error {
	return d.WriteAt(ctx, p, off)
}

// TryReadAt is ReadAt.
func (d *MemDisk) TryReadAt(p []byte, off int64) bool {
	return d.ReadAt(context.Background(), p, off) == nil
}

// TryWriteAt is WriteAt.
func (d *MemDisk) TryWriteAt(p []byte, off int64) bool {
	return d.WriteAt(context.Background(), p, off) == nil
}

// Flush has nothing to do.
func (d *MemDisk) Flush(context.Context) error { return nil }

// Unmap zeroes a range, and frees the whole blocks in it.
func (d *MemDisk) Unmap(_ context.Context, off, length int64) error {
	if err := d.check(off, length); err != nil {
		return err
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	free := func(number int64) {
		from, to := max(off-number*blockSize, 0), min(off+length-number*blockSize, blockSize)
		if block := d.blocks[number]; to-from == blockSize {
			delete(d.blocks, number)
		} else if block != nil && from < to {
			clear(block[from:to])
		}
	}
	if length/blockSize > int64(len(d.blocks)) {
		for number := range d.blocks {
			free(number)
		}
		return nil
	}
	for number := off / blockSize; number*blockSize < off+length; number++ {
		free(number)
	}
	return nil
}

// Extent describes the run at off, or its first 16 MiB.
func (d *MemDisk) Extent(_ context.Context, off, limit int64) (length int64, mapped bool, err error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	longest, number := min(limit, 16<<20), off/blockSize
	mapped = d.blocks[number] != nil
	for number*blockSize < off+longest && mapped == (d.blocks[number] != nil) {
		number++
	}
	return min(number*blockSize-off, longest), mapped, d.check(off, limit)
}

// WriteCache reports true.
func (d *MemDisk) WriteCache() bool { return true }

// MayHaveDroppedWrites reports false.
func (d *MemDisk) MayHaveDroppedWrites() bool { return false }

// LoadReservations returns what was saved.
func (d *MemDisk) LoadReservations(context.Context) ([]byte, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.reservations, nil
}

// SaveReservations keeps a copy of state.
func (d *MemDisk) SaveReservations(_ context.Context, state []byte) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.reservations = slices.Clone(state)
	return nil
}
