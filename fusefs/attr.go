package fusefs

import (
	"cmp"
	"errors"
	"io/fs"
	"maps"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// modeBits are those that HDFS keeps. It has no set-user-ID and no set-group-ID.
const modeBits = fs.ModePerm | fs.ModeSticky

func hdfsMode(mode uint32) fs.FileMode {
	if mode&syscall.S_ISVTX != 0 {
		return fs.FileMode(mode).Perm() | fs.ModeSticky
	}
	return fs.FileMode(mode).Perm()
}

func unixMode(mode fs.FileMode) uint32 {
	if mode&fs.ModeSticky != 0 {
		return uint32(mode.Perm()) | syscall.S_ISVTX
	}
	return uint32(mode.Perm())
}

func fileType(info hdfsclient.FileInfo) uint32 {
	if info.IsDir() {
		return syscall.S_IFDIR
	}
	return syscall.S_IFREG
}

// isMissing reports whether an error says that nothing is at a path.
func isMissing(err error) bool {
	return errors.Is(err, syscall.ENOENT) || errors.Is(err, syscall.ENOTDIR)
}

func (r attrRequests) GetAttr(_ <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	n := r.node(in.NodeId)
	if n == nil {
		return fuse.Status(syscall.ESTALE)
	}
	err := r.refresh(in.Uid, n)
	out.SetTimeout(r.describe(n, &out.Attr))
	r.mu.Lock()
	// fstat does not fail, and the disks in the root stay within reach.
	pinned := n == r.root || n.content != nil || n.fate == unlinked
	r.mu.Unlock()
	if pinned {
		return fuse.OK
	}
	return r.status(err)
}

// refresh fetches a node's attributes if they are out of date.
func (t *tree) refresh(uid uint32, n *node) error {
	t.mu.Lock()
	current := n.fate == linked && (n.dirty && !n.fetched.IsZero() || t.validFor(n) > 0)
	ours := n.dirty || !n.growing && n.fetched.IsZero() // this mount has just changed it
	t.mu.Unlock()
	if current {
		return nil
	}
	u, err := t.as(uid)
	if err != nil {
		return err
	}
	t.names.RLock()
	defer t.names.RUnlock()
	file, err := t.path(n)
	if err != nil {
		return err
	}
	asked := time.Now()
	info, err := u.Stat(t.ctx, file)
	if err != nil && !isMissing(err) {
		return err
	}
	growing := err == nil && !ours && t.measure(u, file, &info)
	t.mu.Lock()
	defer t.mu.Unlock()
	if n.growing = growing; !n.update(info, asked) {
		n.detach(lost)
		return syscall.ESTALE
	}
	return nil
}

func (r attrRequests) SetAttr(_ <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return r.serve(&in.InHeader, func(u user, n *node) error {
		c := r.lock(n)
		defer c.unlock()
		if err := r.checkNode(n); err != nil {
			return err
		}
		for _, set := range []func(user, *fuse.SetAttrIn) error{c.setSize, c.setOwner, c.setMode, c.setTimes} {
			if err := set(u, in); err != nil {
				return staleIfMissing(err)
			}
		}
		_ = r.refresh(u.uid, n) // the change was made, and without it the kernel just asks again
		out.SetTimeout(r.describe(n, &out.Attr))
		return nil
	})
}

// staleIfMissing makes the kernel look again for a name whose file another client has removed or replaced.
func staleIfMissing(err error) error {
	if isMissing(err) {
		return syscall.ESTALE
	}
	return err
}

// alter changes an attribute in HDFS and then here. A file that was unlinked has only the latter.
func (c *content) alter(remote func() error, local func(*hdfsclient.FileInfo)) error {
	info, fate := c.tree.state(c.node)
	if fate != unlinked {
		if err := remote(); err != nil {
			return err
		}
	}
	c.tree.change(c.node, func() {
		if local(&c.node.info); info.IsDir() {
			c.tree.revoked = time.Now()
		}
	})
	return nil
}

func (c *content) onFile(u user, call func(file string) error) func() error {
	return func() error { return c.tree.onFile(u, c.node, call) }
}

func (c *content) setSize(u user, in *fuse.SetAttrIn) error {
	size, ok := in.GetSize()
	if !ok {
		return nil
	}
	if fh, ok := in.GetFh(); ok {
		return c.tree.handle(fh).truncate(int64(size))
	}
	// No handle will be closed for this change, unless it joins the changes of one.
	joins := c.dirty && c.stage != nil && c.user.uid == u.uid
	if err := c.admit(u, syscall.O_WRONLY); err != nil {
		return err
	}
	if err := c.truncate(u, int64(size)); err != nil || joins {
		return err
	}
	return c.settle()
}

func (c *content) setOwner(u user, in *fuse.SetAttrIn) error {
	if in.Valid&(fuse.FATTR_UID|fuse.FATTR_GID) == 0 {
		return nil
	}
	t := c.tree
	info, _ := t.state(c.node)
	// What is shown stays what it is, for nobody stands for many names.
	shown, owner, group := t.localOwner(info), "", ""
	if uid, ok := in.GetUID(); ok && uid != shown.Uid {
		owner = t.hdfsUser(uid)
		info.Owner = owner
	}
	if gid, ok := in.GetGID(); ok && gid != shown.Gid {
		group = t.groups.Name(gid)
		info.Group = group
	}
	if owner == "" && group == "" {
		return nil
	}
	return c.alter(c.onFile(u, func(file string) error { return u.Chown(t.ctx, file, owner, group) }),
		func(i *hdfsclient.FileInfo) { i.Owner, i.Group = info.Owner, info.Group })
}

func (c *content) setMode(u user, in *fuse.SetAttrIn) error {
	mode, ok := in.GetMode()
	if !ok {
		return nil
	}
	if c.node.target != "" {
		return syscall.EOPNOTSUPP // the mode is its mark
	}
	return c.alter(c.onFile(u, func(file string) error { return u.Chmod(c.tree.ctx, file, hdfsMode(mode)) }),
		func(i *hdfsclient.FileInfo) { i.Mode = i.Mode&^modeBits | hdfsMode(mode) })
}

func (c *content) setTimes(u user, in *fuse.SetAttrIn) error {
	atime, hasAtime := in.GetATime()
	mtime, hasMtime := in.GetMTime()
	if !hasAtime && !hasMtime || in.Valid&fuse.FATTR_SIZE != 0 { // a truncation sets its own time
		return nil
	}
	atime, mtime = atime.Truncate(time.Millisecond), mtime.Truncate(time.Millisecond)
	return c.alter(func() error {
		if c.dirty && c.user.uid == u.uid { // closing a file sets its time, so these must follow
			c.atime, c.mtime = firstTime(atime, c.atime), firstTime(mtime, c.mtime)
			return nil
		}
		if err := c.settle(); err != nil {
			return err
		}
		return c.chtimes(u, atime, mtime)
	}, func(i *hdfsclient.FileInfo) {
		i.AccessTime, i.ModTime = firstTime(atime, i.AccessTime), firstTime(mtime, i.ModTime)
	})
}

func (c *content) chtimes(u user, atime, mtime time.Time) error {
	t := c.tree
	return t.onFile(u, c.node, func(file string) error {
		return t.asOwner(u, file, func() error { return u.Chtimes(t.ctx, file, atime, mtime) })
	})
}

func firstTime(t, otherwise time.Time) time.Time {
	if t.IsZero() {
		return otherwise
	}
	return t
}

// Access is asked only when the kernel checks no permissions itself.
func (r attrRequests) Access(_ <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	return r.serve(&in.InHeader, func(u user, n *node) error {
		return r.onPath(n, func(file string) error { return u.Access(r.ctx, file, in.Mask&7) })
	})
}

// onPath makes a call that only reads.
func (t *paths) onPath(n *node, call func(file string) error) error {
	t.names.RLock()
	defer t.names.RUnlock()
	file, err := t.path(n)
	if err != nil {
		return err
	}
	return call(file)
}

// isStoredXAttr reports whether HDFS keeps a name's kind of attribute for its users. Programs ask for the other kinds
// all the time, the kernel before each write.
func isStoredXAttr(name string) bool {
	return strings.HasPrefix(name, "user.") || strings.HasPrefix(name, "trusted.")
}

func (r attrRequests) GetXAttr(_ <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	if !isStoredXAttr(name) {
		return 0, fuse.ENODATA
	}
	return r.readXAttrs(in, dest, func(u user, file string) ([]byte, error) { return u.GetXAttr(r.ctx, file, name) })
}

func (r attrRequests) ListXAttr(_ <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	return r.readXAttrs(in, dest, func(u user, file string) (list []byte, err error) {
		attrs, err := u.XAttrs(r.ctx, file)
		for _, name := range slices.Sorted(maps.Keys(attrs)) {
			if isStoredXAttr(name) {
				list = append(append(list, name...), 0)
			}
		}
		return list, err
	})
}

func (r attrRequests) readXAttrs(in *fuse.InHeader, dest []byte, get func(user, string) ([]byte, error)) (uint32, fuse.Status) {
	var value []byte
	status := r.serve(in, func(u user, n *node) error {
		return r.onPath(n, func(file string) (err error) {
			if value, err = get(u, file); err == nil && copy(dest, value) < len(value) {
				return syscall.ERANGE
			}
			return err
		})
	})
	return uint32(len(value)), status
}

func (r attrRequests) SetXAttr(_ <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if !isStoredXAttr(name) {
		return fuse.ENOTSUP
	}
	return r.writeXAttr(&in.InHeader, func(u user, file string) error { return u.SetXAttr(r.ctx, file, name, value, int(in.Flags)) })
}

func (r attrRequests) RemoveXAttr(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	if !isStoredXAttr(name) {
		return fuse.ENODATA
	}
	return r.writeXAttr(in, func(u user, file string) error { return u.RemoveXAttr(r.ctx, file, name) })
}

func (r attrRequests) writeXAttr(in *fuse.InHeader, call func(user, string) error) fuse.Status {
	return r.serve(in, func(u user, n *node) error {
		c := r.lock(n)
		defer c.unlock()
		if err := r.checkNode(n); err != nil {
			return err
		}
		return staleIfMissing(r.onFile(u, n, func(file string) error { return call(u, file) }))
	})
}

func (r attrRequests) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return r.serve(in, func(u user, n *node) error {
		r.mu.Lock()
		if !n.info.IsDir() {
			n = cmp.Or(n.parent, r.root)
		}
		r.mu.Unlock()
		dir, err := r.path(n)
		if err != nil {
			dir = r.opt.Root
		}
		space, err := u.Space(r.ctx, dir)
		if space.Files == 0 {
			space.Files, space.FreeFiles = 1<<31-1, 1<<31-1 // no limit, but some installers refuse a zero
		}
		free := uint64(space.Free / blockSize)
		*out = fuse.StatfsOut{Bsize: blockSize, Frsize: blockSize, NameLen: maxName, Blocks: uint64(space.Total / blockSize),
			Bfree: free, Bavail: free, Files: uint64(space.Files), Ffree: uint64(space.FreeFiles)}
		return err
	})
}
