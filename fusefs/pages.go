package fusefs

import (
	"maps"
	"slices"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// The kernel pads a file's last page with zeros, and a read takes the page first and the file's length second. If the
// file grows in between by any way but through that very page, the reader gets the zeros. Emptying the cache is no
// cure, since the reader has the page already. So a file that is growing is read past the cache, and while a handle
// does read through the cache, writes go through it too.

// appendsWithin is the time in which two appends make a file a growing one.
const appendsWithin = 5 * time.Second

// useCache decides how a new handle uses the page cache, and returns that as flags of its open. It needs both locks.
func (h *handle) useCache(access uint32) (flags uint32) {
	n, hasReader := h.node, h.has(func(other *handle) bool { return other.opened != version{} })
	switch access {
	case syscall.O_RDONLY:
		h.direct = h.stream != nil || n.growing || h.has(func(other *handle) bool { return other.direct && other.writable }) ||
			time.Since(n.appended[1]) < appendsWithin
	case syscall.O_WRONLY: // it cannot be mapped, and by itself gains nothing from a copy in the cache
		h.direct = !hasReader
	}
	if h.direct = h.direct || h.tree.opt.DirectIO; h.direct {
		flags |= fuse.FOPEN_DIRECT_IO
	}
	n.paged = n.paged || !h.direct
	if h.direct || access == syscall.O_WRONLY {
		return flags | fuse.FOPEN_KEEP_CACHE
	}
	// Appends that went through a reader's pages have left them right.
	if h.opened = versionOf(n.info); n.cached == h.opened || hasReader && time.Since(n.appended[0]) < appendsWithin {
		flags |= fuse.FOPEN_KEEP_CACHE
	}
	return flags
}

func (c *content) has(wanted func(*handle) bool) bool {
	return slices.ContainsFunc(slices.Collect(maps.Keys(c.handles)), wanted)
}

// noteCache is for a close. Only then is it certain that the kernel has emptied its cache for the open, which it does
// after our answer.
func (h *handle) noteCache() {
	h.tree.mu.Lock()
	defer h.tree.mu.Unlock()
	h.node.cached = h.opened
}

// dropPages takes a range that was written past the page cache out of it. A kernel may do that only before the write,
// when a reader can still fetch the old bytes again. It waits for reads in flight, so the caller must not hold h.mu.
func (h *handle) dropPages(off int64, length int) {
	h.tree.mu.Lock()
	paged := h.node.paged
	h.tree.mu.Unlock()
	if h.direct && paged {
		h.tree.server.InodeNotify(h.node.id, off, int64(length))
	}
}
