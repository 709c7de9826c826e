package nasstore

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"path/filepath"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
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

var errHung = errors.New("the file system does not answer")

// mount is a [store.Tree] in a directory. Each call opens the directory anew, so that it can be unmounted between calls.
type mount struct {
	root     string
	guard    guard
	timeout  time.Duration
	calls    chan struct{}
	readers  *descriptors
	unsynced *atomic.Int64 // renames that are visible and perhaps not yet durable
}

// guard tells the store's directory from whatever else may be at its path. The zero guard accepts any directory.
type guard struct {
	check   func(root directory) error
	missing error // the verdict if the path leads nowhere
}

// newMount returns one of so many mounts of a store.
func newMount(root string, timeout time.Duration, mounts int) (*mount, error) {
	if root == "" {
		return nil, fmt.Errorf("%w: the path of a store's directory is empty", fs.ErrInvalid)
	}
	root, err := filepath.Abs(root)
	// A store takes about half of the process's descriptors: this share for calls, which have up to three open, as much
	// again for files that are read, and the rest for those that are written.
	share := int(min(descriptorLimit()/6, 1<<16)) / mounts
	return &mount{
		root: root, timeout: timeout, calls: make(chan struct{}, min(max(share/3, 4), maxCalls)),
		readers: &descriptors{limit: min(share, maxDescriptors)}, unsynced: new(atomic.Int64),
	}, err
}

func descriptorLimit() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_NOFILE, &limit) != nil {
		return 1024
	}
	return limit.Cur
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

// call is bounded for work on a name, with the error in the store's terms. It hands f the name in its clean form.
func call[T any](ctx context.Context, m *mount, action, name string, f func(name string) (T, error), discard func(T)) (none T, _ error) {
	if name != "" && !fs.ValidPath(name) {
		return none, m.describe(action, name, fs.ErrInvalid)
	}
	value, err := bounded(ctx, m, m.timeout, func() (T, error) { return f(path.Clean(name)) }, discard)
	return value, m.describe(action, name, err)
}

func isMissing(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ESTALE) }

// inRoot runs f in the directory that is at the root's path now. If checked is set, that very directory must pass the
// guard first, so no unmount can come between the check and what f does.
func inRoot[T any](m *mount, checked bool, f func(root directory) (T, error)) (none T, _ error) {
	root, err := openDirectory(m.root)
	if err != nil {
		if m.guard.missing != nil && (isMissing(err) || errors.Is(err, unix.ENOTDIR)) {
			err = m.guard.missing
		}
		return none, err
	}
	defer root.close()
	if checked && m.guard.check != nil {
		if err := m.guard.check(root); err != nil {
			return none, err
		}
	}
	return f(root)
}

// insist is inRoot for work on a name. It believes that something is missing only if the root passes the guard, and
// only after refreshing what the kernel has cached of the directories above the name.
func insist[T any](m *mount, checked bool, name string, f func(root directory, name string) (T, error)) (T, error) {
	value, err := inRoot(m, checked, func(root directory) (T, error) { return f(root, name) })
	if !isMissing(err) {
		return value, err
	}
	return inRoot(m, true, func(root directory) (T, error) {
		if err := root.refreshAbove(name); err != nil {
			return value, err
		}
		return f(root, name)
	})
}

// ask runs a call that changes nothing. What it finds under a name needs no guard, but the root is always found.
func ask[T any](ctx context.Context, m *mount, action, name string, f func(root directory, name string) (T, error)) (T, error) {
	return call(ctx, m, action, name, func(name string) (T, error) { return insist(m, name == ".", name, f) }, nil)
}

// change runs a call that alters the tree.
func (m *mount) change(ctx context.Context, action, name string, f func(root directory, name string) error) error {
	_, err := call(ctx, m, action, name, func(name string) (struct{}, error) {
		if name == "." {
			return struct{}{}, fs.ErrInvalid
		}
		return insist(m, true, name, func(root directory, name string) (struct{}, error) { return struct{}{}, f(root, name) })
	}, nil)
	return err
}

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
	return fmt.Errorf("%s %s: %w", action, path.Join(m.root, name), err)
}
