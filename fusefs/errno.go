package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"
)

// errnoOf returns the errno for a program whose call failed with err. The causes that only a network or a checksum can
// have are EIO, as on any disk. Some would mean more to the kernel: ENOSYS turns the operation off for good.
func errnoOf(err error) syscall.Errno {
	if err == nil {
		return 0
	}
	var errno syscall.Errno
	errors.As(err, &errno)
	switch errno {
	case syscall.ENOENT, syscall.EEXIST, syscall.EACCES, syscall.EPERM, syscall.ENOTDIR, syscall.EISDIR,
		syscall.ENOTEMPTY, syscall.EINVAL, syscall.ENAMETOOLONG, syscall.EDQUOT, syscall.ENOSPC, syscall.EROFS,
		syscall.EBUSY, syscall.ENODATA, syscall.E2BIG, syscall.EXDEV, syscall.EOPNOTSUPP, syscall.ESTALE,
		syscall.ERANGE, syscall.ENXIO, syscall.EFBIG, syscall.EMLINK, syscall.ELOOP, syscall.EMFILE:
		return errno
	}
	if errors.Is(err, syscall.ENOSPC) {
		return syscall.ENOSPC
	}
	return syscall.EIO
}

func statusOf(err error) fuse.Status { return fuse.Status(errnoOf(err)) }
