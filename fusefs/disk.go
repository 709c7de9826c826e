package fusefs

import (
	"context"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"
)

// Disk is a block device. Offsets and lengths are bytes, of any alignment, and lie within Size. Methods are called
// concurrently, and return once their context ends. Errors are errno values under errors.Is; one that a file cannot have is reported as EIO.
//
// A disk that also has the method MappedBytes() int64 shows that figure to du and df.
type Disk interface {
	// Size may change at any time.
	Size() int64
	ReadOnly() bool
	ReadAt(ctx context.Context, p []byte, off int64) error
	WriteAt(ctx context.Context, p []byte, off int64) error
	// Unmap frees a range, which then reads as zeros.
	Unmap(ctx context.Context, off, length int64) error
	// Flush makes every finished write durable.
	Flush(ctx context.Context) error
	// Extent describes the run of mapped or unmapped bytes that starts at off, up to limit bytes of it.
	Extent(ctx context.Context, off, limit int64) (length int64, mapped bool, err error)
}

const (
	blockSize = 4096
	// removalGrace is how long the removal of a disk waits for its calls before it cancels them.
	removalGrace = 5 * time.Second
)

// diskFile gives a Disk the manners of a file.
type diskFile struct {
	name   string
	serial uint64
	disk   Disk
	log    *slog.Logger
	opens  atomic.Int64
	// modified is the time of the last change through the file, in nanoseconds.
	modified atomic.Int64

	ctx    context.Context
	cancel context.CancelFunc
	calls  sync.RWMutex // shared by the calls to disk; exclusive to end them
}

// use runs op unless the disk was removed.
func (d *diskFile) use(op func(size int64) error) fuse.Status {
	if d == nil {
		return fuse.Status(syscall.ESTALE)
	}
	d.calls.RLock()
	defer d.calls.RUnlock()
	if d.ctx.Err() != nil {
		return fuse.Status(syscall.ESTALE)
	}
	err := op(d.disk.Size())
	if errnoOf(err) == syscall.EIO {
		d.log.Error("I/O on a disk's file failed", "disk", d.name, "error", err)
	}
	return statusOf(err)
}

// await is use for an operation that may have to wait for the store, and that its caller can give up.
func (d *diskFile) await(r request, op func(ctx context.Context, size int64) error) fuse.Status {
	gaveUp := false
	status := d.use(func(size int64) error {
		ctx, done := r.context(d.ctx)
		defer done()
		err := op(ctx, size)
		if gaveUp = err != nil && ctx.Err() != nil && d.ctx.Err() == nil; gaveUp {
			return nil
		}
		return err
	})
	if gaveUp {
		return fuse.EINTR
	}
	return status
}

func (d *diskFile) retire() {
	defer time.AfterFunc(removalGrace, d.cancel).Stop()
	d.calls.Lock()
	defer d.calls.Unlock()
	d.cancel()
}

// ino lies far above the numbers that a NameNode gives out.
func (d *diskFile) ino() uint64 { return 1<<60 | d.serial }

func (d *diskFile) stat(out *fuse.Attr) fuse.Status {
	return d.use(func(size int64) error {
		*out = fuse.Attr{Ino: d.ino(), Size: uint64(size), Mode: syscall.S_IFREG | 0o600, Nlink: 1,
			Owner: mounter(), Blksize: blockSize}
		if d.disk.ReadOnly() {
			out.Mode &^= 0o200
		}
		// With fewer blocks than its size, cp and tar look for a file's holes. With none, some take it for one hole.
		out.Blocks = 1
		if thin, ok := d.disk.(interface{ MappedBytes() int64 }); ok {
			out.Blocks = uint64(max(min(thin.MappedBytes(), size)/512, 1))
		}
		modified := time.Unix(0, d.modified.Load())
		out.SetTimes(&modified, &modified, &modified)
		return nil
	})
}

func (d *diskFile) open(caller fuse.Caller, flags uint32) fuse.Status {
	return d.use(func(int64) error {
		switch {
		case caller.Uid != 0 && caller.Uid != mounter().Uid:
			return syscall.EACCES
		case flags&syscall.O_ACCMODE != syscall.O_RDONLY && d.disk.ReadOnly():
			return syscall.EROFS
		case flags&syscall.O_TRUNC != 0:
			// Ignoring it, as a block device does, would let cp skip an image's holes and leave old data in them.
			return syscall.EPERM
		}
		d.opens.Add(1)
		return nil
	})
}

func (d *diskFile) read(r request, p []byte, off int64) (n int, status fuse.Status) {
	status = d.await(r, func(ctx context.Context, size int64) error {
		if n = int(within(off, int64(len(p)), size)); n == 0 {
			return nil
		}
		return d.disk.ReadAt(ctx, p[:n], off)
	})
	return n, status
}

func (d *diskFile) write(r request, p []byte, off int64, flags uint32) (n int, status fuse.Status) {
	status = d.await(r, func(ctx context.Context, size int64) error {
		if n = int(within(off, int64(len(p)), size)); n == 0 {
			return syscall.ENOSPC
		}
		d.modified.Store(time.Now().UnixNano())
		if err := d.disk.WriteAt(ctx, p[:n], off); err != nil || flags&syscall.O_DSYNC == 0 {
			return err
		}
		return d.disk.Flush(ctx) // the kernel sends no fsync after a write that bypasses its cache
	})
	return n, status
}

func (d *diskFile) sync(r request) fuse.Status {
	return d.await(r, func(ctx context.Context, _ int64) error {
		if d.disk.ReadOnly() {
			return nil
		}
		return d.disk.Flush(ctx)
	})
}

func (d *diskFile) allocate(r request, off, length int64, mode uint32) fuse.Status {
	return d.await(r, func(ctx context.Context, size int64) error {
		inside := within(off, length, size)
		switch {
		case mode&^(unix.FALLOC_FL_KEEP_SIZE|unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_ZERO_RANGE) != 0:
			return syscall.EOPNOTSUPP
		case inside < length && mode&unix.FALLOC_FL_KEEP_SIZE == 0:
			return syscall.ENOSPC
		case inside == 0 || mode&^unix.FALLOC_FL_KEEP_SIZE == 0:
			return nil // a thin disk reserves nothing
		}
		d.modified.Store(time.Now().UnixNano())
		return d.disk.Unmap(ctx, off, inside)
	})
}

// seek finds the first byte from off on that is mapped, or that is not. The end of the disk counts as a hole.
func (d *diskFile) seek(r request, off int64, data bool) (int64, fuse.Status) {
	status := d.await(r, func(ctx context.Context, size int64) error {
		if off < 0 || off >= size {
			return syscall.ENXIO
		}
		for off < size {
			length, mapped, err := d.disk.Extent(ctx, off, size-off)
			if err != nil || mapped == data {
				return err
			}
			off += max(length, 1)
		}
		if data {
			return syscall.ENXIO
		}
		return nil
	})
	return off, status
}

// within returns how many bytes of a range lie below size.
func within(off, length, size int64) int64 { return max(min(length, size-off), 0) }

// mounter returns the user and group that this process runs as.
var mounter = sync.OnceValue(func() fuse.Owner {
	return fuse.Owner{Uid: uint32(os.Geteuid()), Gid: uint32(os.Getegid())}
})
