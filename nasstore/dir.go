package nasstore

import (
	"cmp"
	"context"
	"fmt"
	"io/fs"
	"log/slog"
	"time"

	"github.com/hdfslun/hdfslun/internal/store"
	"github.com/hdfslun/hdfslun/internal/store/register"
)

const defaultDirTimeout = 30 * time.Second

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
	store.Registers
}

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
	m, err := newMount(path, cmp.Or(opt.Timeout, defaultDirTimeout))
	if err != nil {
		return nil, err
	}
	if err := m.pinRoot(ctx, opt.Create); err != nil {
		return nil, fmt.Errorf("open the store %s: %w", path, err)
	}
	return &Dir{mount: m, Registers: register.Over(m)}, nil
}

// Close lets go of cached descriptors.
func (d *Dir) Close() error {
	d.readers.close()
	return nil
}
