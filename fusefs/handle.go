package fusefs

import (
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/fusefs/internal/readahead"
	"github.com/hdfslun/hdfslun/hdfsclient"
)

// handle is an open file. It acts as the user who opened it, whoever uses it later.
type handle struct {
	*content
	user     user
	opener   uint32 // the thread's ID
	writable bool
	direct   bool        // it bypasses the page cache
	opened   version     // zero unless it reads through that cache
	changes  bool        // it is writable, or its open made or emptied the file
	closed   atomic.Bool // as far as can be seen; the kernel says so only later

	// content.mu guards these.
	wrote bool // since the content was last clean
	err   error

	aheadMu sync.Mutex
	ahead   *readahead.Stream
	aheadOf *hdfsclient.Reader
}

func (t *tree) handle(fh uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.handles[fh]
}

// use runs a request that changes a handle's file.
func (r fileRequests) use(fh uint64, op func(*handle) error) fuse.Status {
	h := r.handle(fh)
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.err != nil {
		return statusOf(h.err)
	}
	return r.status(op(h))
}

func (c *content) newHandle(u user, opener, flags uint32, out *fuse.OpenOut) *handle {
	t := c.tree
	h := &handle{content: t.hold(c.node), user: u, opener: opener, writable: flags&syscall.O_ACCMODE != syscall.O_RDONLY}
	h.changes = h.writable || flags&(syscall.O_CREAT|syscall.O_TRUNC) != 0
	t.mu.Lock()
	defer t.mu.Unlock()
	out.OpenFlags |= h.useCache(flags & syscall.O_ACCMODE)
	c.handles[h] = struct{}{}
	t.lastID++
	out.Fh, t.handles[t.lastID] = t.lastID, h
	return h
}

func (r fileRequests) Open(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return r.serve(&in.InHeader, func(u user, n *node) error {
		c := r.lock(n)
		defer c.unlock()
		before, _ := r.state(n)
		err := c.admit(u, in.Flags)
		truncates := err == nil && in.Flags&syscall.O_TRUNC != 0
		if truncates {
			err = c.truncate(u, 0)
		}
		if errors.Is(err, syscall.ESTALE) {
			r.expectRetry(in.Pid)
		}
		if after, _ := r.state(n); versionOf(after) != versionOf(before) || c.stored != nil && c.stored.Growing() {
			r.server.InodeNotify(n.id, -1, 0) // the attributes alone
		}
		if err == nil {
			c.newHandle(u, in.Pid, in.Flags, out).wrote = truncates
		}
		return err
	})
}

// expectRetry notes a thread that found its file replaced between lookup and open. The kernel starts again, but only
// once; keepForRetry sees to it that the thread does not lose the same race twice.
func (t *nodeTable) expectRetry(pid uint32) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if len(t.retrying) > 1024 {
		clear(t.retrying)
	}
	t.retrying[pid] = true
}

// keepForRetry makes a file count as open for a moment, if a retrying thread has looked it up.
func (t *tree) keepForRetry(pid uint32, n *node) {
	t.mu.Lock()
	retries := t.retrying[pid] && !n.info.IsDir()
	if retries {
		delete(t.retrying, pid)
	}
	t.mu.Unlock()
	if retries {
		c := t.hold(n)
		time.AfterFunc(2*time.Second, func() {
			c.mu.Lock()
			c.unlock()
		})
	}
}

// lent is the result of a read, in memory that goes back to its owner once the kernel has it.
type lent struct {
	fuse.ReadResult
	done func()
}

func (r lent) Done() { r.done() }

func (r fileRequests) Read(_ <-chan struct{}, in *fuse.ReadIn, buf []byte) (fuse.ReadResult, fuse.Status) {
	h, off := r.handle(in.Fh), int64(in.Offset)
	buf = buf[:in.Size]
	h.mu.RLock()
	unlock := h.mu.RUnlock
	if !h.readable() {
		h.mu.RUnlock()
		h.mu.Lock()
		if unlock = h.mu.Unlock; !h.readable() {
			if err := h.makeReadable(); err != nil {
				unlock()
				return nil, r.status(err)
			}
		}
	}
	if h.stage != nil {
		defer unlock()
		buf = buf[:within(off, int64(len(buf)), h.stage.Size())]
		if err := h.stage.ReadAt(r.ctx, buf, off); err != nil {
			return nil, r.status(err)
		}
		return fuse.ReadResultData(buf), fuse.OK
	}
	stream := h.readAhead()
	unlock()
	data, done, err := stream.Read(r.ctx, buf, off)
	if err != nil {
		return nil, r.status(staleIfMissing(err))
	}
	return lent{fuse.ReadResultData(data), done}, fuse.OK
}

func (c *content) readable() bool { return c.stage != nil || c.stream == nil && c.current() }

// makeReadable ends any stream, whose bytes only the DataNodes have, and opens the stored version.
func (h *handle) makeReadable() error {
	if err := h.settle(); err != nil {
		return err
	}
	return h.openStored(h.user)
}

func (h *handle) readAhead() *readahead.Stream {
	h.aheadMu.Lock()
	defer h.aheadMu.Unlock()
	if h.aheadOf != h.stored {
		if h.ahead != nil {
			h.ahead.Close()
		}
		h.ahead, h.aheadOf = readahead.New(h.stored, h.tree.opt.ReadAhead), h.stored
	}
	return h.ahead
}

func (r fileRequests) Write(_ <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	defer r.handle(in.Fh).dropPages(int64(in.Offset), len(data))
	return uint32(len(data)), r.use(in.Fh, func(h *handle) error {
		off := int64(in.Offset)
		if in.Flags&syscall.O_APPEND != 0 && in.WriteFlags&fuse.WRITE_CACHE == 0 {
			off = atEnd
		}
		off, err := h.write(h.user, data, off)
		if err != nil {
			return err
		}
		if h.wrote = true; off != int64(in.Offset) { // another client had appended
			h.forgetPages()
		}
		if in.Flags&syscall.O_DSYNC != 0 {
			return h.sync()
		}
		return nil
	})
}

// truncate needs h.mu.
func (h *handle) truncate(size int64) error {
	if h.err != nil {
		return h.err
	}
	err := h.content.truncate(h.user, size)
	h.wrote = h.wrote || err == nil
	return err
}

// Fallocate can only extend a file: HDFS neither reserves space nor has holes.
func (r fileRequests) Fallocate(_ <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return r.use(in.Fh, func(h *handle) error {
		switch in.Mode {
		case 0:
			return h.truncate(max(int64(in.Offset+in.Length), h.size()))
		case unix.FALLOC_FL_KEEP_SIZE:
			return nil
		}
		return syscall.EOPNOTSUPP
	})
}

func (r fileRequests) Lseek(_ <-chan struct{}, in *fuse.LseekIn, out *fuse.LseekOut) fuse.Status {
	info, _ := r.state(r.handle(in.Fh).node)
	if out.Offset = in.Offset; in.Offset >= uint64(info.Size) {
		return fuse.Status(syscall.ENXIO)
	}
	if in.Whence == unix.SEEK_HOLE {
		out.Offset = uint64(info.Size)
	}
	return fuse.OK
}

func (r fileRequests) Fsync(_ <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	return r.use(in.Fh, func(h *handle) error { return h.sync() })
}

// Flush is close(2), and the last chance to report an error. But it also comes for each copy of a descriptor that a
// shell or a child process closes, and storing the file then would replace the old version by half of the new one.
// Nor may such a close wait for the content: a process could not start another while one of its files was uploading.
func (r fileRequests) Flush(_ <-chan struct{}, in *fuse.FlushIn) fuse.Status {
	h := r.handle(in.Fh)
	h.noteCache()
	if !h.changes || h.stillHeld() {
		return fuse.OK
	}
	h.closed.Store(true)
	return r.use(in.Fh, func(h *handle) error {
		if h.wrote {
			return h.settle()
		}
		return nil
	})
}

// stillHeld reports whether the process that opened the handle is seen to have a descriptor for it.
func (h *handle) stillHeld() bool {
	h.tree.mu.Lock()
	others := slices.Collect(maps.Keys(h.handles))
	h.tree.mu.Unlock()
	for _, other := range others {
		if other != h && other.writable && !other.closed.Load() && sameProcess(other.opener, h.opener) {
			return false // the descriptors of the two cannot be told apart
		}
	}
	return holdsForWriting(h.opener, h.tree.mountID, h.node.ino)
}

func (r fileRequests) Release(_ <-chan struct{}, in *fuse.ReleaseIn) {
	h := r.handle(in.Fh)
	h.mu.Lock()
	defer h.unlock()
	r.mu.Lock()
	delete(r.handles, in.Fh)
	delete(h.handles, h)
	r.mu.Unlock()
	if h.wrote {
		_ = h.settle() // only the log can be told
	}
	if h.ahead != nil {
		h.ahead.Close()
	}
}
