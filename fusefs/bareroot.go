package fusefs

import (
	"context"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// bareRoot is the namespace of a mount without HDFS: one directory in which nothing can be made.
type bareRoot struct {
	fuse.RawFileSystem
	disks   *diskLayer
	mounted time.Time
	mode    uint32
}

func newBareRoot(disks *diskLayer, opt Options) *bareRoot {
	r := &bareRoot{RawFileSystem: fuse.NewDefaultRawFileSystem(), disks: disks, mounted: time.Now(), mode: 0o755}
	if opt.rootAlone() {
		r.mode = 0o700
	}
	return r
}

func (*bareRoot) start(int, bool)            {}
func (*bareRoot) stop(context.Context) error { return nil }

func (r *bareRoot) GetAttr(_ <-chan struct{}, _ *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	out.Attr = fuse.Attr{Ino: fuse.FUSE_ROOT_ID, Mode: syscall.S_IFDIR | r.mode, Nlink: 2, Owner: mounter(), Blksize: blockSize}
	out.SetTimes(&r.mounted, &r.mounted, &r.mounted)
	out.SetTimeout(time.Hour)
	return fuse.OK
}

func (r *bareRoot) StatFs(_ <-chan struct{}, _ *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	*out = fuse.StatfsOut{Bsize: blockSize, Frsize: blockSize, NameLen: maxName}
	for _, d := range r.disks.all() {
		var attr fuse.Attr
		if d.stat(&attr).Ok() {
			out.Blocks += attr.Size / blockSize
			out.Bfree += (attr.Size - min(attr.Blocks*512, attr.Size)) / blockSize
		}
	}
	out.Bavail = out.Bfree
	return fuse.OK
}

func (*bareRoot) Lookup(<-chan struct{}, *fuse.InHeader, string, *fuse.EntryOut) fuse.Status {
	return fuse.ENOENT
}

func (*bareRoot) OpenDir(<-chan struct{}, *fuse.OpenIn, *fuse.OpenOut) fuse.Status { return fuse.OK }

func (*bareRoot) ReadDir(<-chan struct{}, *fuse.ReadIn, *fuse.DirEntryList) fuse.Status {
	return fuse.OK
}

func (*bareRoot) ReadDirPlus(<-chan struct{}, *fuse.ReadIn, *fuse.DirEntryList) fuse.Status {
	return fuse.OK
}

func (*bareRoot) SetAttr(<-chan struct{}, *fuse.SetAttrIn, *fuse.AttrOut) fuse.Status {
	return fuse.EPERM
}

func (*bareRoot) Create(<-chan struct{}, *fuse.CreateIn, string, *fuse.CreateOut) fuse.Status {
	return fuse.EPERM
}

func (*bareRoot) Mknod(<-chan struct{}, *fuse.MknodIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (*bareRoot) Mkdir(<-chan struct{}, *fuse.MkdirIn, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}

func (*bareRoot) Symlink(<-chan struct{}, *fuse.InHeader, string, string, *fuse.EntryOut) fuse.Status {
	return fuse.EPERM
}
