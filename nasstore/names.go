package nasstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/store"
	"github.com/hdfslun/hdfslun/internal/store/register"
)

func statEntry(file string) (store.Entry, error) {
	st, err := freshStat(file)
	entry := store.Entry{Name: path.Base(file), ModTime: time.Unix(st.Mtime.Sec, int64(st.Mtime.Nsec))}
	if entry.IsDir = st.Mode&unix.S_IFMT == unix.S_IFDIR; !entry.IsDir {
		entry.Size = int64(st.Size)
	}
	return entry, err
}

// Stat describes a name as it is now.
func (m *mount) Stat(ctx context.Context, name string) (store.Entry, error) {
	return ask(ctx, m, "stat", name, func(file string) (store.Entry, error) {
		refresh(path.Dir(file))
		return statEntry(file)
	}, nil)
}

// Length returns a file's size.
func (m *mount) Length(ctx context.Context, name string) (int64, error) {
	entry, err := m.Stat(ctx, name)
	return entry.Size, err
}

// Release does nothing, since a file system keeps no account of writers.
func (m *mount) Release(context.Context, string) error { return nil }

// List returns the entries of a directory, sorted by name.
func (m *mount) List(ctx context.Context, dir string) ([]store.Entry, error) {
	return ask(ctx, m, "list", dir, func(dir string) (entries []store.Entry, _ error) {
		if dir == m.root {
			if err := m.checkRoot(); err != nil {
				return nil, err
			}
		}
		refresh(dir)
		found, err := os.ReadDir(dir)
		if err != nil {
			return nil, err
		}
		for _, f := range found {
			if strings.HasPrefix(f.Name(), ".nfs") { // a removed file that a client still has open
				continue
			}
			entry := store.Entry{Name: f.Name(), IsDir: f.IsDir()}
			if f.IsDir() {
				entry, err = statEntry(dir + "/" + f.Name())
			} else if info, statErr := f.Info(); statErr == nil {
				entry.Size, entry.ModTime = info.Size(), info.ModTime()
			}
			// What was renamed just now stays in the list, or a register would seem to have no version.
			if errors.Is(err, fs.ErrNotExist) {
				entry, err = store.Entry{Name: f.Name(), IsDir: true, ModTime: time.Now()}, nil
			} else if err != nil {
				return nil, err
			}
			if entry.ModTime.IsZero() {
				entry.ModTime = time.Now()
			}
			entries = append(entries, entry)
		}
		return entries, nil
	}, nil)
}

// Mkdir makes one directory.
func (m *mount) Mkdir(ctx context.Context, dir string) error {
	return m.change(ctx, "make", dir, func(dir string) error { return makeDir(dir, dirMode) })
}

// Rename moves a file or a directory to a name that is free.
func (m *mount) Rename(ctx context.Context, from, to string) error {
	if !fs.ValidPath(to) {
		return m.describe("rename to", to, fs.ErrInvalid)
	}
	return m.change(ctx, "rename", from, func(source string) error {
		target := m.path(to)
		// NFS finds a directory by its handle, so a cached entry would lead into one that has been renamed.
		refresh(path.Dir(path.Dir(target)))
		m.readers.evict(from)
		m.unsynced.Add(1)
		if err := renameExclusive(source, target); err != nil {
			m.unsynced.Add(-1)
			return err
		}
		err := syncDir(path.Dir(target))
		if err == nil && path.Dir(source) != path.Dir(target) {
			err = syncDir(path.Dir(source))
		}
		if err == nil {
			m.unsynced.Add(-1)
		}
		return err
	})
}

func renameExclusive(from, to string) error {
	err := uninterrupted(func() error { return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, unix.RENAME_NOREPLACE) })
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) {
		return renameAfterLooking(from, to)
	}
	return err
}

// renameAfterLooking serves NFS, which has no exclusive rename. The only name that clients race for is a register's
// key: a directory with something in it, which no rename replaces.
func renameAfterLooking(from, to string) error {
	refresh(path.Dir(to))
	if _, err := freshStat(to); err == nil {
		return unix.EEXIST
	}
	return uninterrupted(func() error { return unix.Rename(from, to) })
}

// SetModTime sets a name's time. The time itself is not synced, which would put a commit of the file system's journal
// in the way of reads, but the name is.
func (m *mount) SetModTime(ctx context.Context, name string, t time.Time) error {
	return m.change(ctx, "set the time of", name, func(file string) error {
		refresh(path.Dir(file))
		err := os.Chtimes(file, t, t.Truncate(time.Millisecond))
		if err == nil && m.unsynced.Load() > 0 {
			return syncDir(path.Dir(file))
		}
		return err
	})
}

// Remove deletes a file, or a directory with all that is in it.
func (m *mount) Remove(ctx context.Context, name string) error {
	err := m.change(ctx, "remove", name, func(file string) error {
		m.readers.evict(name)
		err := uninterrupted(func() error { return unix.Unlink(file) })
		if errors.Is(err, unix.EISDIR) {
			err = removeTree(file)
		}
		if err != nil {
			return err
		}
		return syncDir(path.Dir(file))
	})
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// removeTree takes the name away first, so that nobody finds, or renames into place, a half-emptied directory.
func removeTree(dir string) error {
	doomed := path.Join(path.Dir(dir), fmt.Sprintf("%s%016x-removed", register.TemporaryPrefix, rand.Uint64()))
	if err := os.Rename(dir, doomed); errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) {
		doomed = dir
	} else if err != nil {
		return err
	}
	err := os.RemoveAll(doomed)
	if errors.Is(err, unix.ENOTEMPTY) || errors.Is(err, unix.EBUSY) {
		// On NFS a file that is still open keeps its directory. The name is gone, and a sweep takes the rest.
		if doomed != dir {
			return nil
		}
		return unix.EBUSY
	}
	return err
}

// Prune deletes a directory if it is empty.
func (m *mount) Prune(ctx context.Context, dir string) error {
	if m.path(dir) == m.root {
		return nil
	}
	err := m.change(ctx, "prune", dir, func(dir string) error {
		if err := uninterrupted(func() error { return unix.Rmdir(dir) }); errors.Is(err, unix.ENOTDIR) {
			return nil
		} else if err != nil {
			return err
		}
		return syncDir(path.Dir(dir))
	})
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		return nil
	}
	return err
}

// Space reports the file system's room.
func (m *mount) Space(ctx context.Context) (store.Space, error) {
	return ask(ctx, m, "measure", "", func(root string) (store.Space, error) {
		var st unix.Statfs_t
		err := m.checkRoot()
		if err == nil {
			err = uninterrupted(func() error { return unix.Statfs(root, &st) })
		}
		unit := uint64(st.Frsize)
		return store.Space{Total: int64(st.Blocks * unit), Free: int64(st.Bavail * unit)}, err
	}, nil)
}
