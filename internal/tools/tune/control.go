package tune

import (
	"context"
	"fmt"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/store"
)

const (
	controlFileSize = 16 * units.MiB
	controlWriters  = 4
)

// control is the workloads' nearest equivalent on plain files.
type control struct {
	files store.Files
	size  int64
	cycle int // the files of each cycle are in a directory of their own
}

func (r *run) measureControl(ctx context.Context, s *scratch) error {
	c := &control{files: s, size: r.dataSize(controlFileSize)}
	for _, w := range workloads {
		r.announce("plain files, " + w.name)
		if w.writes {
			w.depth = controlWriters
		}
		m := newMeter(w, c.size, r.Duration)
		err := m.repeat(func() error {
			if w.writes {
				return c.write(ctx, m)
			}
			return m.timed(ctx, m.some(c.read))
		})
		if err != nil {
			return fmt.Errorf("%s of plain files: %w", w.name, err)
		}
		r.results = append(r.results, m.result(plainFiles, 0))
	}
	return nil
}

func (c *control) name(number int64) string { return fmt.Sprintf("%d/%d", c.cycle, number) }

func (c *control) read(ctx context.Context, p []byte, off int64) error {
	return c.files.ReadAt(ctx, c.name(off/controlFileSize), p, off%controlFileSize, nil)
}

// write replaces the files by new ones. A file cannot be overwritten, so random writes become appends of that size.
func (c *control) write(ctx context.Context, m *meter) error {
	if err := c.files.Remove(ctx, fmt.Sprint(c.cycle)); err != nil {
		return err
	}
	c.cycle++
	return m.timed(ctx, func(ctx context.Context) error {
		group, ctx := errgroup.WithContext(ctx)
		for i, p := range m.buffers {
			group.Go(func() (err error) {
				for number := int64(i); number < c.size/controlFileSize && err == nil; number += controlWriters {
					err = c.writeFile(ctx, m, c.name(number), p)
				}
				return err
			})
		}
		return group.Wait()
	})
}

func (c *control) writeFile(ctx context.Context, m *meter, name string, p []byte) error {
	w, err := c.files.Create(ctx, name, store.CreateOptions{MaxSize: controlFileSize, Parents: true})
	if err != nil {
		return err
	}
	defer w.Abort()
	for range controlFileSize / m.block {
		if err := m.observe(func() error { return w.Write(ctx, p) }); err != nil {
			return err
		}
	}
	return w.Close(ctx)
}
