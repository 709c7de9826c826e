package nasstore

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
)

// maxPruneRaces bounds how often Create makes directories that another client prunes at once.
const maxPruneRaces = 8

var errEnded = errors.New("the file was closed or abandoned")

// Create starts a file, whose name is durable when it returns.
func (m *mount) Create(ctx context.Context, name string, opt store.CreateOptions) (store.Writer, error) {
	f, err := call(ctx, m, "create", name, func(name string) (*os.File, error) {
		return insist(m, true, name, func(root directory, name string) (*os.File, error) {
			m.readers.evict(name)
			return createFile(root, name, opt.Parents)
		})
	}, func(f *os.File) { _ = f.Close() })
	if err != nil {
		return nil, err
	}
	w := &writer{mount: m, name: name, file: f}
	w.life, w.end = context.WithCancelCause(context.Background())
	return w, nil
}

func createFile(root directory, name string, parents bool) (*os.File, error) {
	const flags = unix.O_WRONLY | unix.O_CREAT | unix.O_EXCL
	f, err := root.open(name, flags)
	for try := 0; parents && errors.Is(err, fs.ErrNotExist) && try < maxPruneRaces; try++ {
		if err = root.makeDirs(path.Dir(name)); err == nil {
			f, err = root.open(name, flags)
		}
	}
	if err != nil {
		return nil, err
	}
	if err := root.syncDir(path.Dir(name)); err != nil {
		_ = f.Close()
		return nil, err
	}
	return f, nil
}

type writer struct {
	mount *mount
	name  string
	file  *os.File
	life  context.Context // ends with the first error, Close or Abort
	end   context.CancelCauseFunc

	written, synced atomic.Int64
	// The kernel reports a failed write-back to one fsync only. So they take turns, and the failure is kept.
	syncing sync.Mutex
	syncErr error
}

// do runs f for as long as the writer lives, and ends the writer if f fails.
func (w *writer) do(ctx context.Context, action string, limit time.Duration, f func() error) error {
	if w.life.Err() == nil {
		ctx, cancel := context.WithCancel(ctx)
		defer cancel()
		defer context.AfterFunc(w.life, cancel)()
		err := w.mount.run(ctx, limit, f)
		if err == nil {
			return nil
		}
		w.end(w.mount.describe(action, w.name, err))
	}
	return context.Cause(w.life)
}

func (w *writer) Write(ctx context.Context, p []byte) error {
	for part := range slices.Chunk(p, pieceSize) {
		buffer, pool := borrow(len(part))
		n, off := copy(*buffer, part), w.written.Load()
		err := w.do(ctx, "write", w.mount.timeout, func() error {
			defer pool.Put(buffer)
			_, err := w.file.WriteAt((*buffer)[:n], off)
			if err == nil && n == pieceSize {
				// Only a hint: the disk works while the rest is written, and the sync finds less to do.
				_ = w.control(func(fd int) error { return unix.SyncFileRange(fd, off, pieceSize, unix.SYNC_FILE_RANGE_WRITE) })
			}
			return err
		})
		if err != nil {
			return err
		}
		w.written.Add(int64(n))
	}
	return nil
}

func (w *writer) control(call func(fd int) error) error {
	conn, err := w.file.SyscallConn()
	if err != nil {
		return err
	}
	if closed := conn.Control(func(fd uintptr) { err = uninterrupted(func() error { return call(int(fd)) }) }); closed != nil {
		return closed
	}
	return err
}

// syncTo makes the first length bytes durable. One fsync serves all who were waiting when it began.
func (w *writer) syncTo(ctx context.Context, length int64) error {
	limit := w.mount.timeout + time.Duration((length-w.synced.Load())/slowestDisk)*time.Second
	return w.do(ctx, "sync", limit, func() error {
		w.syncing.Lock()
		defer w.syncing.Unlock()
		if written := w.written.Load(); w.syncErr == nil && w.synced.Load() < length {
			if w.syncErr = w.control(unix.Fdatasync); w.syncErr == nil {
				w.synced.Store(written)
			}
		}
		return w.syncErr
	})
}

func (w *writer) Sync(ctx context.Context) func(context.Context) error {
	length, done := w.written.Load(), make(chan error, 1)
	go func() {
		err := w.syncTo(context.WithoutCancel(ctx), length)
		if errors.Is(err, errEnded) && w.synced.Load() >= length {
			err = nil
		}
		done <- err
	}()
	return func(ctx context.Context) error {
		select {
		case err := <-done:
			return err
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

func (w *writer) Close(ctx context.Context) error {
	err := w.syncTo(ctx, w.written.Load())
	if err == nil {
		err = w.do(ctx, "close", w.mount.timeout, w.file.Close)
	}
	w.Abort()
	return err
}

func (w *writer) Abort() {
	w.end(errEnded)
	go w.file.Close() // on NFS it waits for the server
}
