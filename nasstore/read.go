package nasstore

import (
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
)

const (
	maxDescriptors = 256
	// descriptorLife bounds how long a file that another process removed is still read, and still takes up room.
	descriptorLife = time.Second

	pieceSize      = 1 << 20
	smallPieceSize = 32 << 10
)

// System calls get buffers from these pools, never the caller's, since an abandoned call may still use its buffer.
var (
	pieces      = sync.Pool{New: func() any { return new(make([]byte, pieceSize)) }}
	smallPieces = sync.Pool{New: func() any { return new(make([]byte, smallPieceSize)) }}
)

// borrow returns a buffer of at least size bytes, which must not exceed pieceSize, and the pool that takes it back.
func borrow(size int) (*[]byte, *sync.Pool) {
	pool := &pieces
	if size <= smallPieceSize {
		pool = &smallPieces
	}
	return pool.Get().(*[]byte), pool
}

// descriptors caches open files by name. Closing an [os.File] is safe while it is read: the read fails or finishes.
type descriptors struct {
	mu     sync.Mutex
	files  map[string]*os.File
	limit  int
	closed bool
}

func (d *descriptors) get(name string) *os.File {
	d.mu.Lock()
	defer d.mu.Unlock()
	return d.files[name]
}

// keep takes a file over, and closes it sooner or later.
func (d *descriptors) keep(name string, f *os.File) {
	d.mu.Lock()
	room := !d.closed && d.files[name] == nil && len(d.files) < d.limit
	if room {
		if d.files == nil {
			d.files = map[string]*os.File{}
		}
		d.files[name] = f
	}
	d.mu.Unlock()
	if room {
		time.AfterFunc(descriptorLife, func() { d.drop(name, f) })
	} else {
		_ = f.Close()
	}
}

func (d *descriptors) drop(name string, f *os.File) {
	d.mu.Lock()
	if d.files[name] == f {
		delete(d.files, name)
	}
	d.mu.Unlock()
	_ = f.Close()
}

// evict closes the file of this name, or those under it.
func (d *descriptors) evict(name string) {
	d.mu.Lock()
	doomed, prefix := map[string]*os.File{}, name+"/"
	for cached, f := range d.files {
		if name == "" || cached == name || strings.HasPrefix(cached, prefix) {
			doomed[cached] = f
		}
	}
	d.mu.Unlock()
	for cached, f := range doomed {
		d.drop(cached, f)
	}
}

func (d *descriptors) close() {
	d.mu.Lock()
	d.closed = true
	d.mu.Unlock()
	go d.evict("") // even a close can hang
}

// ReadAt fills p from a file. A directory has no checksums of its own: without good, any bytes are accepted.
func (m *mount) ReadAt(ctx context.Context, name string, p []byte, off int64, good func([]byte) bool) error {
	if off < 0 {
		return m.describe("read", name, fs.ErrInvalid)
	}
	if f := m.readers.get(name); f != nil && ctx.Err() == nil && readFromMemory(f, p, off) && (good == nil || good(p)) {
		return nil
	}
	// The second pass opens the file anew, which makes NFS check its cache, and finds a replica that was repaired.
	for _, reopen := range []bool{false, true} {
		for at := 0; at == 0 || at < len(p); at += pieceSize {
			if err := m.readPiece(ctx, name, p[at:min(at+pieceSize, len(p))], off+int64(at), reopen && at == 0); err != nil {
				return err
			}
		}
		if good == nil || good(p) {
			return nil
		}
	}
	return m.describe("read", name, store.ErrDamaged)
}

// readFromMemory fills p if the page cache has all of it. It never waits for a disk or a server.
func readFromMemory(f *os.File, p []byte, off int64) (filled bool) {
	conn, err := f.SyscallConn()
	return err == nil && conn.Control(func(fd uintptr) {
		n, err := unix.Preadv2(int(fd), [][]byte{p}, off, unix.RWF_NOWAIT)
		filled = err == nil && n == len(p)
	}) == nil && filled
}

func (m *mount) readPiece(ctx context.Context, name string, p []byte, off int64, reopen bool) error {
	buffer, pool := borrow(len(p))
	piece := (*buffer)[:len(p)]
	n, err := call(ctx, m, "read", name, func(name string) (int, error) {
		if f := m.readers.get(name); f != nil {
			if !reopen {
				if n, err := f.ReadAt(piece, off); err == nil {
					return n, nil
				}
			}
			m.readers.drop(name, f)
		}
		return insist(m, false, name, func(root directory, name string) (int, error) {
			f, err := root.open(name, unix.O_RDONLY)
			if err != nil {
				return 0, err
			}
			defer m.readers.keep(name, f)
			n, err := f.ReadAt(piece, off)
			if errors.Is(err, io.EOF) {
				err = nil
			}
			return n, err
		})
	}, nil)
	if err != nil {
		return err // the buffer may still be in use, and is left to the collector
	}
	defer pool.Put(buffer)
	if copy(p, piece[:n]) < len(p) {
		return m.describe("read past the end of", name, store.ErrDamaged)
	}
	return nil
}
