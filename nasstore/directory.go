package nasstore

import (
	"errors"
	"io/fs"
	"os"
	"path"

	"golang.org/x/sys/unix"
)

// directory is an open directory. Names are resolved from it, so they stay in it whatever becomes of its path.
// [os.Root] would not do: it has no statx or exclusive rename, and opens every directory on the way to a name.
type directory int

// anywhere resolves absolute paths.
const anywhere directory = unix.AT_FDCWD

// uninterrupted repeats a system call that one of the runtime's signals cut short, as happens on CIFS and FUSE.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func (d directory) openat(name string, flags int) (fd int, err error) {
	err = uninterrupted(func() (err error) {
		fd, err = unix.Openat(int(d), name, flags|unix.O_CLOEXEC, fileMode)
		return err
	})
	return fd, err
}

func openDirectory(path string) (directory, error) {
	fd, err := anywhere.openat(path, unix.O_PATH|unix.O_DIRECTORY)
	return directory(fd), err
}

func (d directory) close() {
	_ = unix.Close(int(d)) // nothing was written through it
}

func (d directory) open(name string, flags int) (*os.File, error) {
	fd, err := d.openat(name, flags)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(fd), name), nil
}

// readDir returns entries in no order. Their Info must not be used, since it goes by path.
func (d directory) readDir(name string) ([]fs.DirEntry, error) {
	f, err := d.open(name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.ReadDir(-1)
}

func (d directory) stat(name string, flags int) (st unix.Statx_t, err error) {
	err = uninterrupted(func() error { return unix.Statx(int(d), name, flags, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st) })
	return st, err
}

// freshStat asks the server, if there is one. Done to a directory, it also voids stale entries in the kernel's cache.
func (d directory) freshStat(name string) (unix.Statx_t, error) {
	return d.stat(name, unix.AT_STATX_FORCE_SYNC)
}

// refresh makes the next look at a directory's entries ask the server. One that is missing has none.
func (d directory) refresh(dir string) error {
	if _, err := d.freshStat(dir); !isMissing(err) && !errors.Is(err, unix.ENOTDIR) {
		return err
	}
	return nil
}

// refreshAbove refreshes each directory on the way to a name, from the top. Linux trusts a cached name until the
// attributes of its parent are refreshed.
func (d directory) refreshAbove(name string) error {
	dir := path.Dir(name)
	if dir != "." {
		if err := d.refreshAbove(dir); err != nil {
			return err
		}
	}
	return d.refresh(dir)
}

func (d directory) syncDir(dir string) error {
	f, err := d.open(dir, unix.O_RDONLY)
	if errors.Is(err, fs.ErrNotExist) {
		// Someone has moved or removed it since, and syncs that.
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	// File systems whose directory operations are synchronous may refuse the call.
	if err := f.Sync(); !errors.Is(err, unix.EINVAL) {
		return err
	}
	return nil
}

func (d directory) makeDir(dir string, mode uint32) error {
	if err := uninterrupted(func() error { return unix.Mkdirat(int(d), dir, mode) }); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return d.syncDir(path.Dir(dir))
}

// makeDirs makes dir and the missing directories above it.
func (d directory) makeDirs(dir string) error {
	if _, err := d.stat(dir, 0); !errors.Is(err, fs.ErrNotExist) || dir == path.Dir(dir) {
		return err
	}
	if err := d.makeDirs(path.Dir(dir)); err != nil {
		return err
	}
	return d.makeDir(dir, dirMode)
}

func (d directory) rename(from, to string) error {
	return uninterrupted(func() error { return unix.Renameat(int(d), from, int(d), to) })
}

func (d directory) renameExclusive(from, to string) error {
	err := uninterrupted(func() error { return unix.Renameat2(int(d), from, int(d), to, unix.RENAME_NOREPLACE) })
	if !errors.Is(err, unix.EINVAL) && !errors.Is(err, unix.ENOSYS) {
		return err
	}
	// NFS has no exclusive rename. The only name that clients race for is a register's key: a directory with something
	// in it, which no rename replaces.
	if err := d.refresh(path.Dir(to)); err != nil {
		return err
	}
	if _, err := d.freshStat(to); err == nil {
		return unix.EEXIST
	}
	return d.rename(from, to)
}

func (d directory) unlink(name string, flags int) error {
	return uninterrupted(func() error { return unix.Unlinkat(int(d), name, flags) })
}

// removeAll removes a directory and all that is in it. It follows no link, and goes on past what it cannot remove.
func (d directory) removeAll(dir string) error {
	fd, err := d.openat(dir, unix.O_PATH|unix.O_DIRECTORY|unix.O_NOFOLLOW)
	if err != nil {
		return unlessMissing(err)
	}
	inner := directory(fd)
	entries, failure := inner.readDir(".")
	for _, entry := range entries {
		err := inner.unlink(entry.Name(), 0)
		if errors.Is(err, unix.EISDIR) {
			err = inner.removeAll(entry.Name())
		}
		if failure == nil {
			failure = unlessMissing(err)
		}
	}
	inner.close()
	if err = unlessMissing(d.unlink(dir, unix.AT_REMOVEDIR)); err != nil && failure != nil {
		return failure
	}
	return err
}

func unlessMissing(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}
