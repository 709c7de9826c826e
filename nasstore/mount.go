package nasstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/store"
)

const (
	// maxCalls bounds the threads that one hung mount can hold.
	maxCalls = 128
	// slowestDisk is the rate in bytes a second below which a sync counts as hung.
	slowestDisk = 2 << 20

	// Disks are not for all users to read. The umask decides about the group.
	fileMode = 0o660
	dirMode  = 0o770
)

var (
	errHung     = errors.New("the file system does not answer")
	errRootGone = errors.New("the store's directory is gone or was replaced; is it still mounted?")
)

// mount is a [store.Tree] in a directory.
type mount struct {
	root     string
	identity *identity // nil for a member of an array, which is known by its marker instead
	timeout  time.Duration
	calls    chan struct{}
	readers  descriptors
	unsynced atomic.Int64 // renames that are visible and perhaps not yet durable
}

// identity tells a directory from another at the same path. The device is left out: it changes with a remount.
type identity struct {
	inode uint64
	birth unix.StatxTimestamp
}

func newMount(root string, timeout time.Duration) (*mount, error) {
	if root == "" {
		return nil, fmt.Errorf("%w: the path of a store's directory is empty", fs.ErrInvalid)
	}
	root, err := filepath.Abs(root)
	return &mount{root: root, timeout: timeout, calls: make(chan struct{}, maxCalls)}, err
}

// bounded runs f, which may block for ever, and waits for it until limit has passed. If nobody waits for f's result
// any more, it goes to discard.
func bounded[T any](ctx context.Context, m *mount, limit time.Duration, f func() (T, error), discard func(T)) (none T, _ error) {
	if err := ctx.Err(); err != nil {
		return none, err
	}
	ctx, cancel := context.WithTimeoutCause(ctx, limit, errHung)
	defer cancel()
	select {
	case m.calls <- struct{}{}:
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
	type outcome struct {
		value T
		err   error
	}
	done := make(chan outcome)
	go func() {
		defer func() { <-m.calls }()
		value, err := f()
		select {
		case done <- outcome{value, err}:
		case <-ctx.Done():
			if err == nil && discard != nil {
				discard(value)
			}
		}
	}()
	select {
	case o := <-done:
		return o.value, o.err
	case <-ctx.Done():
		return none, context.Cause(ctx)
	}
}

func (m *mount) run(ctx context.Context, limit time.Duration, f func() error) error {
	_, err := bounded(ctx, m, limit, func() (struct{}, error) { return struct{}{}, f() }, nil)
	return err
}

// ask runs f on the path of a name. It believes that something is missing only after refreshing what the kernel has
// cached of the directories above it, and only if the root is still there.
func ask[T any](ctx context.Context, m *mount, action, name string, f func(path string) (T, error), discard func(T)) (T, error) {
	var none T // not a named result: a hung call may read it after this has returned
	if name != "" && !fs.ValidPath(name) {
		return none, m.describe(action, name, fs.ErrInvalid)
	}
	value, err := bounded(ctx, m, m.timeout, func() (T, error) {
		value, err := f(m.path(name))
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESTALE) {
			if err := m.checkRoot(); err != nil {
				return none, err
			}
			m.refreshAbove(name)
			return f(m.path(name))
		}
		return value, err
	}, discard)
	return value, m.describe(action, name, err)
}

// change is ask for a call that alters the tree.
func (m *mount) change(ctx context.Context, action, name string, f func(path string) error) error {
	_, err := ask(ctx, m, action, name, func(path string) (none struct{}, _ error) {
		if err := m.checkRoot(); err != nil {
			return none, err
		}
		if path == m.root {
			return none, fs.ErrInvalid
		}
		return none, f(path)
	}, nil)
	return err
}

func (m *mount) path(name string) string { return path.Join(m.root, name) }

// describe puts an error in the store's terms. Other errno values are reduced to their text, because they mean other
// things to the layers above: ESTALE from NFS must not pass for a LUN that was taken over.
func (m *mount) describe(action, name string, err error) error {
	if err == nil {
		return nil
	}
	var errno unix.Errno
	if errors.As(err, &errno) {
		switch errno {
		case unix.ENOENT, unix.EEXIST, unix.ENOTEMPTY, unix.EACCES, unix.EPERM, unix.ENOSPC:
			err = errno
		case unix.EDQUOT:
			err = fmt.Errorf("%w (%s)", store.ErrFull, errno.Error())
		case unix.EROFS:
			err = fmt.Errorf("%w (%s)", fs.ErrPermission, errno.Error())
		case unix.EBADMSG, unix.EUCLEAN:
			err = fmt.Errorf("%w (%s)", store.ErrDamaged, errno.Error())
		default:
			err = errors.New(errno.Error())
		}
	}
	return fmt.Errorf("%s %s: %w", action, m.path(name), err)
}

// freshStat asks the server, if there is one. Done to a directory, it also voids stale entries in the kernel's cache.
func freshStat(path string) (st unix.Statx_t, err error) {
	err = uninterrupted(func() error {
		return unix.Statx(unix.AT_FDCWD, path, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS|unix.STATX_BTIME, &st)
	})
	return st, err
}

// uninterrupted repeats a system call that one of the runtime's signals cut short, as happens on CIFS and FUSE.
func uninterrupted(call func() error) error {
	for {
		if err := call(); !errors.Is(err, unix.EINTR) {
			return err
		}
	}
}

func refresh(dir string) {
	_, _ = freshStat(dir) // the call that follows meets the same error
}

func (m *mount) refreshAbove(name string) {
	dir := m.root
	for part := range strings.SplitSeq(name, "/") {
		refresh(dir)
		dir = path.Join(dir, part)
	}
}

func identify(dir string) (identity, error) {
	st, err := freshStat(dir)
	if err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		err = fmt.Errorf("%w: it is not a directory", fs.ErrInvalid)
	}
	return identity{st.Ino, st.Btime}, err
}

// pinRoot notes which directory the root is, after making it if asked to.
func (m *mount) pinRoot(ctx context.Context, create bool) error {
	id, err := bounded(ctx, m, m.timeout, func() (identity, error) {
		id, err := identify(m.root)
		if err == nil && isMember(m.root) {
			return id, fmt.Errorf("%w: it is a member of an array; name all the members, with commas between", fs.ErrInvalid)
		}
		if create && errors.Is(err, fs.ErrNotExist) {
			if err = errors.Join(makeDirs("/", path.Dir(m.root)), makeDir(m.root, 0o700)); err == nil {
				return identify(m.root)
			}
		}
		return id, err
	}, nil)
	m.identity = &id
	return err
}

func (m *mount) checkRoot() error {
	if m.identity == nil {
		return nil
	}
	if id, err := identify(m.root); err != nil || id != *m.identity {
		return errRootGone
	}
	return nil
}

func syncDir(dir string) error {
	f, err := os.Open(dir)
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

func makeDir(dir string, mode fs.FileMode) error {
	if err := os.Mkdir(dir, mode); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return syncDir(path.Dir(dir))
}

// makeDirs makes dir and the missing directories above it, but never top.
func makeDirs(top, dir string) error {
	if dir == top {
		return nil
	}
	if _, err := os.Stat(dir); !errors.Is(err, fs.ErrNotExist) {
		return err
	}
	if err := makeDirs(top, path.Dir(dir)); err != nil {
		return err
	}
	return makeDir(dir, dirMode)
}
