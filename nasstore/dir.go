package nasstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"path"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

const defaultDirTimeout = 30 * time.Second

var errRootGone = errors.New("the store's directory is gone or was replaced; is it still mounted?")

// Options configures a directory or an array.
type Options struct {
	// Create allows a new store: a directory that is missing, or an array of directories that all exist and of which
	// none is a member yet.
	Create bool
	// Replicas is how many members of an array keep each file. Zero means what the array was made with, or 2.
	Replicas int
	// Timeout bounds one call to a mount; a sync gets longer for much data. Zero means 30 s, or 10 s in an array.
	Timeout time.Duration
	// Logger hears of members that fail and return. Nil means silence.
	Logger *slog.Logger
}

// Dir is a store in one directory.
type Dir struct {
	*mount
	registers
}

// registers lets Dir have the methods without an exported field.
type registers = store.Registers

var (
	_ store.Store = (*Dir)(nil)
	_ store.Tree  = (*Dir)(nil)
)

// OpenDir opens the store in a directory. If the directory later vanishes, or another takes its place as when it is
// unmounted, calls fail until it is back.
func OpenDir(ctx context.Context, path string, opt Options) (*Dir, error) {
	if opt.Replicas > 1 || opt.Replicas < 0 {
		return nil, fmt.Errorf("%w: one directory cannot hold %d replicas; name several, with commas between", fs.ErrInvalid, opt.Replicas)
	}
	m, err := newMount(path, cmp.Or(opt.Timeout, defaultDirTimeout), 1)
	if err != nil {
		return nil, err
	}
	if err := m.pinRoot(ctx, opt.Create); err != nil {
		return nil, fmt.Errorf("open the store %s: %w", path, err)
	}
	return &Dir{mount: m, registers: register.Over(m)}, nil
}

// identity tells a directory from another at the same path. The device is left out: it changes with a remount.
type identity struct {
	inode uint64
	birth unix.StatxTimestamp
}

func (d directory) identify(dir string) (identity, error) {
	st, err := d.freshStat(dir)
	if err == nil && st.Mode&unix.S_IFMT != unix.S_IFDIR {
		err = fmt.Errorf("%w: it is not a directory", fs.ErrInvalid)
	}
	return identity{st.Ino, st.Btime}, err
}

// pinRoot binds the mount to the directory that is its root now, after making it if asked to.
func (m *mount) pinRoot(ctx context.Context, create bool) error {
	pinned, err := bounded(ctx, m, m.timeout, func() (identity, error) {
		id, err := anywhere.identify(m.root)
		if err == nil && isMember(m.root) {
			return id, fmt.Errorf("%w: it is a member of an array; name all the members, with commas between", fs.ErrInvalid)
		}
		if create && errors.Is(err, fs.ErrNotExist) {
			if err = cmp.Or(anywhere.makeDirs(path.Dir(m.root)), anywhere.makeDir(m.root, 0o700)); err == nil {
				return anywhere.identify(m.root)
			}
		}
		return id, err
	}, nil)
	m.guard = guard{missing: errRootGone, check: func(root directory) error {
		if id, err := root.identify("."); err != nil || id != pinned {
			return errRootGone
		}
		return nil
	}}
	return err
}

// Close lets go of cached descriptors.
func (d *Dir) Close() error {
	d.readers.close()
	return nil
}
