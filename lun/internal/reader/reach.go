package reader

import (
	"context"
	"errors"
	"fmt"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/health"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/store"
)

const (
	parallelProbes = 32
	maxPatience    = time.Minute
	// A caller that gives up after waiting this long has shown that the file is out of reach.
	longWait = 5 * time.Second
)

// place is where a read starts.
type place struct {
	file   format.File
	block  uint64 // one that it is for
	offset int64
}

// read has three outcomes: no failure; Damaged, if every replica answered and good took none; or Unreachable. The
// error is for a context that ended, or a store that answers nothing at all.
func (f *Fetcher) read(ctx context.Context, at place, p []byte, good func([]byte) bool) (failure extents.Kind, _ error) {
	if f.SkipFailed {
		if known := f.Failures.Out(at.file.Number); known != nil && !known.Unreadable {
			return extents.Unreachable, nil
		}
	}
	began := time.Now()
	err := f.try(ctx, at, p, good)
	if err != nil && !errors.Is(err, store.ErrDamaged) && ctx.Err() == nil {
		// It is this file's fault only if the rest of the store answers, and the read fails again.
		f.Link.Failures.Add(1)
		if _, err := f.Link.List(ctx, format.Top); err != nil {
			return 0, err
		}
		if !errors.Is(err, errLate) {
			err = f.try(ctx, at, p, good)
		}
	}
	switch {
	case err == nil:
		f.Failures.Answered(at.file.Number)
		return 0, nil
	case ctx.Err() != nil:
		if time.Since(began) > longWait {
			f.unreachable(at, errLate)
		}
		return 0, context.Cause(ctx)
	case errors.Is(err, store.ErrDamaged):
		f.Failures.Answered(at.file.Number)
		return extents.Damaged, nil
	}
	f.unreachable(at, err)
	return extents.Unreachable, nil
}

var errLate = errors.New("no replica answers in time")

func (f *Fetcher) try(ctx context.Context, at place, p []byte, good func([]byte) bool) error {
	if f.Patience == 0 {
		return f.Link.ReadOnce(ctx, at.file, p, at.offset, good)
	}
	ctx, cancel := context.WithTimeout(ctx, min(f.Patience<<min(f.Failures.Strikes(at.file.Number), 8), maxPatience))
	defer cancel()
	err := f.Link.ReadOnce(ctx, at.file, p, at.offset, good)
	if err != nil && ctx.Err() != nil {
		return errLate
	}
	return err
}

func (f *Fetcher) failure(at place, why error) health.Failure {
	return health.Failure{File: at.file, Chunk: at.block / f.Shape.ChunkBlocks(), Offset: at.offset, Why: why}
}

func (f *Fetcher) unreachable(at place, why error) {
	if f.Failures.Failed(f.failure(at, why)) {
		f.Link.Log.Warn("a file is out of reach; it is kept, and reads that need it wait", "file", at.file.Name(), "error", why)
	}
}

func (f *Fetcher) unreadable(at place, why string) extents.Kind {
	failure := f.failure(at, errors.New(why))
	if failure.Unreadable = true; f.Failures.Failed(failure) {
		f.Link.Log.Error("a file is damaged; it is kept as it is", "file", at.file.Name(), "error", why)
	}
	return extents.Unreadable
}

// Explain returns the error for a block whose source has failed.
func (f *Fetcher) Explain(block uint64, src extents.Source) error {
	kind, text := fault.ErrDamaged, fmt.Sprintf("file %016x under %s", uint64(src.File), f.Shape.Lineage.File(src.File, "").Maker.Dir())
	if src.Kind == extents.Unreachable {
		kind = fault.ErrUnreachable
	}
	if known := f.Failures.Out(src.File); known != nil {
		text = known.File.Name() + ": " + known.Why.Error()
	}
	return fmt.Errorf("%w: the block at byte %d, in %s", kind, block*blockSize, text)
}

// Probe asks for a byte of several files at once, so that Failures learns which are out of reach and which are back.
func (f *Fetcher) Probe(ctx context.Context, files []health.Failure) error {
	prober := *f
	prober.SkipFailed = false
	var g errgroup.Group
	g.SetLimit(parallelProbes)
	for _, file := range files {
		g.Go(func() error {
			_, err := prober.read(ctx, place{file.File, file.Chunk * f.Shape.ChunkBlocks(), file.Offset}, make([]byte, 1), link.AnyBytes)
			return err
		})
	}
	return g.Wait()
}
