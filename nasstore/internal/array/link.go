package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

// slowestDisk is the rate in bytes a second below which a transfer counts as hung.
const slowestDisk = 2 << 20

// link is a member's data directory as a [store.Tree]. It bounds each call, checks it against the marker, and reports
// its outcome to the member's health.
type link struct {
	array   *roster
	member  *member
	mount   *Mount
	marker  string
	tree    store.Tree // the whole mount, bound to the marker
	cells   *register.Cells
	filling atomic.Bool
}

func newLink(a *roster, m *member, mount *Mount, found marker) *link {
	l := &link{array: a, member: m, mount: mount, marker: found.String(), tree: mount.marked(found.String())}
	l.cells = register.NewCells(l)
	return l
}

func timeToMove(bytes int64) time.Duration { return time.Duration(bytes/slowestDisk) * time.Second }

// call runs f, which moves about so many bytes, within the array's time limit.
func (l *link) call(ctx context.Context, bytes int64, f func(context.Context) error) error {
	ctx, cancel := context.WithTimeoutCause(ctx, l.array.timeout+timeToMove(bytes), errSlow)
	defer cancel()
	err := f(ctx)
	if !answered(err) && errors.Is(context.Cause(ctx), errSlow) {
		err = fmt.Errorf("%s: %w", l.mount.Path, errSlow)
	}
	l.array.observe(ctx, l.member, err)
	return err
}

func (l *link) checkMarker(ctx context.Context) error {
	if l.mount.Marked != nil {
		return nil // each call does
	}
	_, err := l.tree.Stat(ctx, l.marker)
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("%s: %w", l.mount.Path, ErrNoMarker)
	}
	return err
}

// read runs f on a name in the data directory. Only a member can say that something is missing.
func (l *link) read(ctx context.Context, name string, bytes int, f func(ctx context.Context, name string) error) error {
	if name != "" && !fs.ValidPath(name) {
		return fmt.Errorf("%w: the name %q", fs.ErrInvalid, name)
	}
	return l.call(ctx, int64(bytes), func(ctx context.Context) error {
		err := f(ctx, path.Join(dataDir, name))
		if errors.Is(err, fs.ErrNotExist) {
			if err := l.checkMarker(ctx); err != nil {
				return err
			}
		}
		return err
	})
}

// change is read for a call that must not reach anything but the member.
func (l *link) change(ctx context.Context, name string, f func(ctx context.Context, name string) error) error {
	return l.read(ctx, name, 0, func(ctx context.Context, name string) error {
		if err := l.checkMarker(ctx); err != nil {
			return err
		}
		return f(ctx, name)
	})
}

func (l *link) Create(ctx context.Context, name string, opt store.CreateOptions) (store.Writer, error) {
	w := &linkWriter{link: l}
	err := l.change(ctx, name, func(ctx context.Context, name string) (err error) {
		w.Writer, err = l.tree.Create(ctx, name, opt)
		return err
	})
	if err != nil {
		return nil, err
	}
	return w, nil
}

func (l *link) ReadAt(ctx context.Context, name string, p []byte, off int64, good func([]byte) bool) error {
	return l.read(ctx, name, len(p), func(ctx context.Context, name string) error {
		return l.tree.ReadAt(ctx, name, p, off, good)
	})
}

func lookUp[T any](ctx context.Context, l *link, name string, f func(context.Context, string) (T, error)) (result T, _ error) {
	err := l.read(ctx, name, 0, func(ctx context.Context, name string) (err error) {
		result, err = f(ctx, name)
		return err
	})
	return result, err
}

func (l *link) Length(ctx context.Context, name string) (int64, error) {
	return lookUp(ctx, l, name, l.tree.Length)
}

func (l *link) Stat(ctx context.Context, name string) (store.Entry, error) {
	return lookUp(ctx, l, name, l.tree.Stat)
}

func (l *link) List(ctx context.Context, dir string) ([]store.Entry, error) {
	return lookUp(ctx, l, dir, l.tree.List)
}

func (l *link) Space(ctx context.Context) (space store.Space, _ error) {
	err := l.change(ctx, "", func(ctx context.Context, _ string) (err error) {
		space, err = l.tree.Space(ctx)
		return err
	})
	return space, err
}

func (l *link) Release(ctx context.Context, name string) error {
	return l.change(ctx, name, l.tree.Release)
}

func (l *link) Remove(ctx context.Context, name string) error {
	return l.change(ctx, name, l.tree.Remove)
}

func (l *link) Prune(ctx context.Context, dir string) error {
	return l.change(ctx, dir, l.tree.Prune)
}

func (l *link) Mkdir(ctx context.Context, dir string) error {
	return l.change(ctx, dir, l.tree.Mkdir)
}

func (l *link) Rename(ctx context.Context, from, to string) error {
	return l.change(ctx, from, func(ctx context.Context, from string) error {
		return l.tree.Rename(ctx, from, path.Join(dataDir, to))
	})
}

func (l *link) SetModTime(ctx context.Context, name string, t time.Time) error {
	return l.change(ctx, name, func(ctx context.Context, name string) error { return l.tree.SetModTime(ctx, name, t) })
}

type linkWriter struct {
	store.Writer
	link     *link
	unsynced atomic.Int64
}

func (w *linkWriter) Write(ctx context.Context, p []byte) error {
	return w.link.call(ctx, w.unsynced.Add(int64(len(p))), func(ctx context.Context) error { return w.Writer.Write(ctx, p) })
}

func (w *linkWriter) Sync(ctx context.Context) func(context.Context) error {
	bytes, wait := w.unsynced.Swap(0), w.Writer.Sync(ctx)
	return func(ctx context.Context) error { return w.link.call(ctx, bytes, wait) }
}

func (w *linkWriter) Close(ctx context.Context) error {
	return w.link.call(ctx, w.unsynced.Load(), w.Writer.Close)
}
