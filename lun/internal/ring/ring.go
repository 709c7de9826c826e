// Package ring keeps a LUN's staged writes in a memory-mapped file, so that they outlive a killed daemon.
//
// The file is never synced and never trusted. After a crash Scan believes only an unbroken run of checksummed
// entries, and says whether that run is known to be all that was staged.
//
// A ring is not safe for concurrent use, but the bytes of an entry that is not yet released may be read at any time.
package ring

import (
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/base/crc32c"
)

const (
	blockSize = 4096
	magic     = "hdfslun ring 1\n\x00"

	// The file's first page.
	idAt, bootAt, epochAt, tailAt, lastAt, headerSize = 16, 32, 40, 48, 56, 4096

	// An entry's header: sequence number, the one before, first block, count, flags, the data's CRC, the header's CRC.
	entrySize, entrySumAt = 64, 40
	flagZero              = 1
)

var le = binary.LittleEndian

// Entry is a staged write or unmap.
type Entry struct {
	Seq, Prev    uint64 // numbers jump with each owner, so what an earlier one left behind never joins the run
	First, Count uint64 // in blocks
	Zero         bool   // an unmap, with no data
	At           int    // the offset of its data, for Bytes
}

func (e Entry) dataSize() int {
	if e.Zero {
		return 0
	}
	return int(e.Count) * blockSize
}

// Ring is a bounded queue of entries.
type Ring struct {
	mem        []byte
	close      func() error
	id         [16]byte
	tail, head int // the oldest entry, and the end of the newest; equal only when empty
}

// Open maps the file at path, whatever it holds, with room for at least size bytes. All its space is allocated now,
// so that a full disk is an error here and not a SIGBUS later.
func Open(path string, id [16]byte, size int) (_ *Ring, err error) {
	f, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			f.Close()
		}
	}()
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return nil, fmt.Errorf("%s is in use by another process: %w", path, err)
	}
	size += headerSize
	if err := allocate(f, int64(size)); err != nil {
		return nil, fmt.Errorf("making room for %d MiB in %s: %w", size>>20, path, err)
	}
	mem, err := mmap.MapRegion(f, size, mmap.RDWR, 0, 0)
	if err != nil {
		return nil, fmt.Errorf("mapping %s: %w", path, err)
	}
	return &Ring{mem: mem, id: id, close: func() error { return errors.Join(mem.Unmap(), f.Close()) }}, nil
}

func allocate(f *os.File, size int64) error {
	// A call that fails may take all the room for a moment, and so fail a neighbour's.
	var (
		file   unix.Stat_t
		volume unix.Statfs_t
	)
	if unix.Fstat(int(f.Fd()), &file) == nil && unix.Fstatfs(int(f.Fd()), &volume) == nil && volume.Blocks > 0 &&
		size-file.Blocks*512 > int64(volume.Bfree)*volume.Bsize {
		return unix.ENOSPC
	}
	err := unix.Fallocate(int(f.Fd()), 0, 0, size)
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	info, err := f.Stat()
	zeros := make([]byte, 1<<20)
	for at := int64(0); err == nil && at < size; at += int64(len(zeros)) {
		if at+int64(len(zeros)) > info.Size() {
			_, err = f.WriteAt(zeros, max(at, info.Size()))
		}
	}
	return err
}

// On returns a ring on the caller's memory.
func On(mem []byte, id [16]byte) *Ring {
	return &Ring{mem: mem, id: id, close: func() error { return nil }}
}

// Close unmaps the ring.
func (r *Ring) Close() error { return r.close() }

func (r *Ring) word(at int) *atomic.Uint64 { return (*atomic.Uint64)(unsafe.Pointer(&r.mem[at])) }

func (r *Ring) headerSum(h []byte) uint32 {
	return crc32c.Update(crc32c.Sum(r.id[:]), h[:entrySumAt])
}

// place returns where an entry with n bytes of data would go, or 0. Entries do not wrap.
func (r *Ring) place(n int) int {
	n += entrySize
	switch {
	case r.head < r.tail && r.head+n < r.tail, r.head >= r.tail && r.head+n <= len(r.mem):
		return r.head
	case r.head >= r.tail && headerSize+n < r.tail:
		return headerSize
	}
	return 0
}

// Fits reports whether there is room for an entry with n bytes of data.
func (r *Ring) Fits(n int) bool { return r.place(n) != 0 }

// Append stages an entry, for which there must be room, and sets its At.
func (r *Ring) Append(e *Entry, data []byte) {
	at := r.place(len(data))
	e.At, r.head = at+entrySize, at+entrySize+len(data)
	sum := crc32c.Copy(r.mem[e.At:], data)

	h := r.mem[at:at:e.At]
	for _, field := range [...]uint64{e.Seq, e.Prev, e.First, e.Count} {
		h = le.AppendUint64(h, field)
	}
	var flags uint32
	if e.Zero {
		flags = flagZero
	}
	h = le.AppendUint32(le.AppendUint32(h, flags), sum)
	le.AppendUint32(h, r.headerSum(h))
	r.word(lastAt).Store(e.Seq)
}

// Bytes returns n staged bytes.
func (r *Ring) Bytes(at, n int) []byte { return r.mem[at : at+n : at+n] }

// Release frees all that is older than e, or everything if e is nil.
func (r *Ring) Release(e *Entry) {
	if e == nil {
		r.tail, r.head = headerSize, headerSize // starting over keeps a light load in few, warm pages
	} else {
		r.tail = e.At - entrySize
	}
	r.word(tailAt).Store(uint64(r.tail))
}
