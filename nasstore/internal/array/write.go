package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/store"
)

// writeOrder returns the members that could take a new file: those that are well and have room first.
func (a *roster) writeOrder(name string) []*link {
	a.watch()
	var well, full, down []*link
	for _, m := range a.ring(name) {
		switch l := m.link.Load(); {
		case l == nil:
		case m.trouble() != nil:
			down = append(down, l)
		case m.full():
			full = append(full, l)
		default:
			well = append(well, l)
		}
	}
	return slices.Concat(well, full, down)
}

// Create implements [store.Files]. It never starts a file with fewer replicas than the array's number.
func (a *Array) Create(ctx context.Context, name string, opt store.CreateOptions) (store.Writer, error) {
	if !fs.ValidPath(name) || strings.HasSuffix(name, sumsSuffix) || strings.HasSuffix(name, keySuffix) {
		return nil, fmt.Errorf("create %q: %w", name, fs.ErrInvalid)
	}
	if dir := path.Dir(name); !opt.Parents && dir != "." {
		// A directory exists if it does on any member.
		if _, err := find(ctx, a, dir, (*link).Stat); err != nil {
			return nil, err
		}
	}
	opt.Parents = true
	w := &writer{array: a, name: name}
	var failures []error
	for spare := a.writeOrder(name); len(w.replicas) < a.layout.replicas; {
		missing := a.layout.replicas - len(w.replicas)
		if len(spare) < missing {
			return nil, w.discard(ctx, fmt.Errorf("create %s: %w", name, shortfall(len(w.replicas)+len(spare), a.layout.replicas, failures)))
		}
		failures = append(failures, w.open(ctx, spare[:missing], opt)...)
		spare = spare[missing:]
		if ctx.Err() != nil {
			return nil, w.discard(ctx, ctx.Err())
		} else if errors.Is(errors.Join(failures...), fs.ErrExist) {
			return nil, w.discard(ctx, fmt.Errorf("create %s: %w", name, fs.ErrExist))
		}
	}
	a.lacking.Remove(name)
	return w, nil
}

type replica struct {
	store.Writer
	link *link
}

// writer writes all replicas of a file at the same time.
type writer struct {
	array    *Array
	name     string
	replicas []replica
	sums     sums
}

func (w *writer) open(ctx context.Context, links []*link, opt store.CreateOptions) (failures []error) {
	opened := make([]replica, len(links))
	for i, err := range inParallel(links, func(i int, l *link) (err error) {
		opened[i].link = l
		opened[i].Writer, err = l.Create(ctx, w.name, opt)
		return err
	}) {
		if err == nil {
			w.replicas = append(w.replicas, opened[i])
		} else {
			failures = append(failures, err)
		}
	}
	return failures
}

// discard undoes a creation that failed with err. What it cannot remove is an orphan.
func (w *writer) discard(ctx context.Context, err error) error {
	w.Abort()
	inParallel(w.replicas, func(_ int, r replica) error { return r.link.Remove(ctx, w.name) })
	return err
}

// each runs f on all replicas, and fails as soon as one does.
func (w *writer) each(ctx context.Context, f func(ctx context.Context, i int, r replica) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	failures := make(chan error, len(w.replicas))
	inParallel(w.replicas, func(i int, r replica) error {
		if err := f(ctx, i, r); err != nil {
			failures <- err
			cancel(nil)
		}
		return nil
	})
	close(failures)
	return w.explain(<-failures)
}

// explain keeps one member's lack of room from passing for the array's.
func (w *writer) explain(err error) error {
	roomy := 0
	if errors.Is(err, store.ErrFull) {
		for _, m := range w.array.members {
			if m.trouble() == nil && !m.full() {
				roomy++
			}
		}
	}
	if roomy >= w.array.layout.replicas {
		return errors.New("one member is full, and the next file will avoid it: " + err.Error())
	}
	return err
}

func (w *writer) Write(ctx context.Context, p []byte) error {
	w.sums.add(p)
	return w.each(ctx, func(ctx context.Context, _ int, r replica) error { return r.Write(ctx, p) })
}

func (w *writer) Sync(ctx context.Context) func(context.Context) error {
	waits := make([]func(context.Context) error, len(w.replicas))
	for i, r := range w.replicas {
		waits[i] = r.Sync(ctx)
	}
	return func(ctx context.Context) error {
		return w.each(ctx, func(ctx context.Context, i int, _ replica) error { return waits[i](ctx) })
	}
}

func (w *writer) Close(ctx context.Context) error {
	if err := w.each(ctx, func(ctx context.Context, _ int, r replica) error { return r.Close(ctx) }); err != nil {
		w.Abort()
		return err
	}
	// The checksums follow the bytes, so they never speak of any that were lost. The file is whole without them.
	encoded := w.sums.encode(w.name)
	inParallel(w.replicas, func(_ int, r replica) error { return put(ctx, r.link, w.name+sumsSuffix, encoded) })
	return nil
}

func (w *writer) Abort() {
	for _, r := range w.replicas {
		r.Abort()
	}
}
