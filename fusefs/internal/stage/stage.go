// Package stage lays changes over a file that cannot be changed.
//
// Only the blocks that were written are kept, in a local sparse file that has no name, so a crash leaves nothing
// behind. Everything else is read from the original when it is needed.
package stage

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"sync/atomic"
	"syscall"
)

const (
	blockSize = 64 << 10
	// copySize is how much is moved at a time.
	copySize = 4 << 20
)

// Source is the original of a file.
type Source interface {
	ReadAt(ctx context.Context, p []byte, off int64) (int, error)
}

// Area is a local directory, of which its files together use at most Limit bytes.
type Area struct {
	Dir   string
	Limit int64
	used  atomic.Int64
}

// File is an original with changes. Reads may run together; a change must run alone.
type File struct {
	area   *Area
	local  *os.File
	blocks map[int64]struct{} // those that are in local
	source Source
	kept   int64 // how much of source no truncation has cut off
	size   int64
}

// New returns a file that starts as the first size bytes of source.
func (a *Area) New(source Source, size int64) (*File, error) {
	local, err := os.CreateTemp(a.Dir, "hdfslun-stage-")
	if err != nil {
		return nil, fmt.Errorf("stage a file: %w", err)
	}
	if err := os.Remove(local.Name()); err != nil {
		return nil, errors.Join(err, local.Close())
	}
	return &File{area: a, local: local, blocks: map[int64]struct{}{}, source: source, kept: size, size: size}, nil
}

// Size returns the file's length.
func (f *File) Size() int64 { return f.size }

// Close drops the changes.
func (f *File) Close() {
	f.area.used.Add(-int64(len(f.blocks)) * blockSize)
	f.blocks = nil
	f.local.Close()
}

func (f *File) has(off int64) bool {
	_, ok := f.blocks[off/blockSize]
	return ok
}

// ReadAt fills p, which must lie within the file.
func (f *File) ReadAt(ctx context.Context, p []byte, off int64) error {
	for len(p) > 0 {
		staged, run := f.has(off), int(blockSize-off%blockSize)
		for run < len(p) && f.has(off+int64(run)) == staged {
			run += blockSize
		}
		part := p[:min(run, len(p))]
		if err := f.readRun(ctx, part, off, staged); err != nil {
			return err
		}
		p, off = p[len(part):], off+int64(len(part))
	}
	return nil
}

func (f *File) readRun(ctx context.Context, p []byte, off int64, staged bool) error {
	if staged {
		n, err := f.local.ReadAt(p, off)
		if clear(p[n:]); errors.Is(err, io.EOF) {
			return nil
		}
		return err
	}
	old := f.original(off, len(p))
	if clear(p[old:]); old == 0 {
		return nil
	}
	if n, err := f.source.ReadAt(ctx, p[:old], off); n < old {
		return fmt.Errorf("read the stored version: %w", err)
	}
	return nil
}

// original returns how many of n bytes at off the source has.
func (f *File) original(off int64, n int) int { return int(max(min(int64(n), f.kept-off), 0)) }

// WriteAt changes the file, and extends it if need be. It fails with ENOSPC once the area is full.
// After an error the range holds anything.
func (f *File) WriteAt(ctx context.Context, p []byte, off int64) error {
	end := off + int64(len(p))
	if err := f.checkSize(max(end, f.size)); err != nil {
		return err
	}
	for start := off - off%blockSize; start < end; start += blockSize {
		if err := f.claim(ctx, start, start < off || end < start+blockSize); err != nil {
			return err
		}
	}
	if _, err := f.local.WriteAt(p, off); err != nil {
		return err
	}
	f.size = max(f.size, end)
	return nil
}

// claim makes the block at start a staged one; with fill, it keeps its bytes.
func (f *File) claim(ctx context.Context, start int64, fill bool) error {
	if f.has(start) {
		return nil
	}
	if n := f.original(start, blockSize); fill && n > 0 {
		old := make([]byte, n)
		if err := f.readRun(ctx, old, start, false); err != nil {
			return err
		}
		if _, err := f.local.WriteAt(old, start); err != nil {
			return err
		}
	}
	if f.area.used.Add(blockSize) > f.area.Limit {
		f.area.used.Add(-blockSize)
		return f.area.full()
	}
	f.blocks[start/blockSize] = struct{}{}
	return nil
}

func (a *Area) full() error {
	return fmt.Errorf("overwrites need more than the %d bytes allowed in %s: %w", a.Limit, a.Dir, syscall.ENOSPC)
}

// checkSize bounds holes as well: they take no room here, but whoever stores the file must write them out.
func (f *File) checkSize(size int64) error {
	if size-f.kept > f.area.Limit {
		return f.area.full()
	}
	return nil
}

// Truncate cuts the file, or extends it with zeros.
func (f *File) Truncate(size int64) error {
	if err := f.checkSize(size); err != nil {
		return err
	}
	if size < f.size {
		if err := f.local.Truncate(size); err != nil {
			return err
		}
		for block := range f.blocks {
			if block*blockSize >= size {
				delete(f.blocks, block)
				f.area.used.Add(-blockSize)
			}
		}
	}
	f.size, f.kept = size, min(f.kept, size)
	return nil
}

// Absorb copies in what is left of the original, which may then go.
func (f *File) Absorb(ctx context.Context) error {
	if f.kept-int64(len(f.blocks))*blockSize > f.area.Limit-f.area.used.Load() {
		return f.area.full()
	}
	return f.each(ctx, f.kept, func(p []byte, off int64) error { return f.WriteAt(ctx, p, off) })
}

// CopyTo passes the whole file to write, in order.
func (f *File) CopyTo(ctx context.Context, write func(context.Context, []byte) error) error {
	return f.each(ctx, f.size, func(p []byte, _ int64) error { return write(ctx, p) })
}

func (f *File) each(ctx context.Context, end int64, visit func(p []byte, off int64) error) error {
	buf := make([]byte, min(end, copySize))
	for off := int64(0); off < end; off += copySize {
		p := buf[:min(end-off, copySize)]
		if err := f.ReadAt(ctx, p, off); err != nil {
			return err
		}
		if err := visit(p, off); err != nil {
			return err
		}
	}
	return nil
}
