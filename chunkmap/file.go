package chunkmap

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"sync"
	"sync/atomic"
	"unsafe"

	"github.com/edsrzf/mmap-go"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/chunkmap/internal/cacheline"
)

const (
	// minMapping is address space, not memory: a mapping may reach past the file's end. It has room for eight
	// million chunks, so most tables are mapped once.
	minMapping = 256 << 20
	readWrite  = unix.PROT_READ | unix.PROT_WRITE
	daxFlags   = unix.MAP_SHARED_VALIDATE | unix.MAP_SYNC
)

// mappedFile is Memory in a file.
type mappedFile struct {
	file      *os.File
	dax       bool
	size      int
	allocated int // the file has no hole below this

	mu       sync.Mutex // keeps the mapping in place during a Sync
	mapping  mmap.MMap
	stranded []int // offsets of pages that the file system refused to make writable; see strand
}

var _ Memory = (*mappedFile)(nil)

func openFile(path string) (*mappedFile, error) {
	file, err := os.OpenFile(path, os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return nil, err
	}
	f := &mappedFile{file: file, dax: cacheline.Supported()}
	if err := f.start(); err != nil {
		return nil, errors.Join(err, file.Close())
	}
	return f, nil
}

func (f *mappedFile) start() error {
	info, err := f.file.Stat()
	if err != nil {
		return err
	}
	// On some file systems even reading a hole needs space, and the header is read before the first Resize.
	f.size = int(info.Size())
	if err := f.allocate(min(f.size, pageSize)); err != nil {
		return err
	}
	if err := f.remap(); err == nil || !f.dax {
		return err
	}
	f.dax = false // only a file on DAX accepts MAP_SYNC
	return f.remap()
}

func (f *mappedFile) remap() (err error) {
	length := (f.size/minMapping + 1) * minMapping
	var mapping mmap.MMap
	if f.dax { // mmap-go cannot pass MAP_SYNC
		mapping, err = unix.Mmap(int(f.file.Fd()), 0, length, readWrite, daxFlags)
	} else {
		mapping, err = mmap.MapRegion(f.file, length, mmap.RDWR, 0, 0)
	}
	if err != nil {
		return fmt.Errorf("mapping %s: %w", f.file.Name(), err)
	}
	if f.mapping != nil {
		err = f.mapping.Unmap()
	}
	f.mapping = mapping
	return err
}

// allocate gives the file real blocks up to size, so that a full disk is an error here and not a signal later.
func (f *mappedFile) allocate(size int) error {
	if size <= f.allocated {
		return nil
	}
	var err error = unix.EINTR
	for errors.Is(err, unix.EINTR) {
		err = unix.Fallocate(int(f.file.Fd()), 0, int64(f.allocated), int64(size-f.allocated))
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = nil
		if size > f.size {
			_, err = f.file.WriteAt(make([]byte, size-f.size), int64(f.size))
		}
	}
	if err != nil {
		return fmt.Errorf("making room in %s: %w", f.file.Name(), err)
	}
	f.allocated = size
	return nil
}

func (f *mappedFile) Bytes() []byte { return f.mapping[:f.size] }

func (f *mappedFile) Resize(size int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.rejoin(); err != nil {
		return err
	}
	if size < f.size {
		if err := f.file.Truncate(int64(size)); err != nil {
			return err
		}
		f.size, f.allocated = size, min(size, f.allocated)
	}
	if err := f.allocate(size); err != nil {
		return err
	}
	old := f.size
	if f.size = size; size > len(f.mapping) {
		if err := f.remap(); err != nil {
			f.size = old
			return err
		}
	}
	return nil
}

func (f *mappedFile) Store(off int, word uint64) {
	var bytes [8]byte
	le.PutUint64(bytes[:], word)
	place, word := (*uint64)(unsafe.Pointer(&f.Bytes()[off])), binary.NativeEndian.Uint64(bytes[:])
	if !tryStore(place, word) {
		f.strand(off)
		atomic.StoreUint64(place, word)
	}
}

// tryStore reports false if the store raised SIGBUS.
func tryStore(place *uint64, word uint64) (done bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { _ = recover() }()
	atomic.StoreUint64(place, word)
	return true
}

// strand puts ordinary memory in place of a page that cannot be written. A file system that copies on write needs
// space even for allocated blocks. The table stays right for this process, and Sync fails until rejoin succeeds.
func (f *mappedFile) strand(off int) {
	f.mu.Lock()
	defer f.mu.Unlock()
	off -= off % os.Getpagesize()
	err := f.mapPage(off, -1, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err == nil {
		_, err = io.ReadFull(io.NewSectionReader(f.file, int64(off), int64(f.size-off)), f.systemPage(off))
	}
	if err != nil { // going on would serve a table with a page missing
		panic(fmt.Sprintf("the chunk table %s can be neither written nor read: %v", f.file.Name(), err))
	}
	f.stranded = append(f.stranded, off)
}

// rejoin writes stranded pages to the file, and maps them from it again.
func (f *mappedFile) rejoin() error {
	flags := unix.MAP_SHARED
	if f.dax {
		flags = daxFlags
	}
	for ; len(f.stranded) > 0; f.stranded = f.stranded[1:] {
		off := f.stranded[0]
		if _, err := f.file.WriteAt(f.systemPage(off), int64(off)); err != nil {
			return err
		}
		if err := f.mapPage(off, int(f.file.Fd()), flags); err != nil {
			return fmt.Errorf("mapping %s: %w", f.file.Name(), err)
		}
	}
	return nil
}

func (f *mappedFile) systemPage(off int) []byte {
	return f.mapping[off:min(off+os.Getpagesize(), f.size)]
}

func (f *mappedFile) mapPage(off, fd, flags int) error {
	_, err := unix.MmapPtr(fd, int64(off), unsafe.Pointer(&f.mapping[off]), uintptr(os.Getpagesize()),
		readWrite, flags|unix.MAP_FIXED)
	return err
}

func (f *mappedFile) WriteBack(off, length int) {
	if f.dax {
		cacheline.WriteBack(f.mapping[off : off+length])
	}
}

func (f *mappedFile) Sync() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.rejoin(); err != nil {
		return err
	}
	if err := f.mapping.Flush(); err != nil {
		return fmt.Errorf("syncing %s: %w", f.file.Name(), err)
	}
	return nil
}

func (f *mappedFile) Persistence() string {
	if f.dax {
		return "dax"
	}
	return "msync"
}

func (f *mappedFile) Close() error {
	f.mu.Lock()
	defer f.mu.Unlock()
	err := errors.Join(f.rejoin(), f.mapping.Unmap(), f.file.Close())
	f.size = 0
	return err
}
