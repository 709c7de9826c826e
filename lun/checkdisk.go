package lun

import (
	"context"
	"errors"
	"fmt"

	"github.com/hdfslun/hdfslun/lun/internal/health"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/verify"
)

// errFindings makes look try again if an owner elsewhere may have deleted the files that were missed.
var errFindings = fmt.Errorf("%w: see the report", ErrDamaged)

// judge takes the outcome of verifying a disk into its report, and returns an error that is not about the disk.
func (r *DiskReport) judge(err error) (opened bool, _ error) {
	switch {
	case err == nil || errors.Is(err, errFindings):
		return true, nil
	case errors.Is(err, ErrDamaged) || errors.Is(err, ErrFormat):
		*r = DiskReport{Name: r.Name, Problems: []string{err.Error()}}
		return false, nil
	}
	return false, err
}

// verify checks that a disk's files are all there, and finds the blocks that cannot be read.
func (k *checker) verify(ctx context.Context, l *LUN, r *DiskReport) error {
	ctx, done := l.life.Tied(ctx)
	defer done()
	// It judges the files as they are now, not as the LUN last found them.
	fetcher := *l.disk.Fetcher
	fetcher.Failures, fetcher.SkipFailed, fetcher.Patience = new(health.Files), true, link.Patience
	var found verify.Findings
	total, lineage := l.MappedBytes(), l.extents.Lineage
	err := k.verifier.List(ctx, lineage)
	if err == nil {
		err = k.verifier.Disk(ctx, l.disk, &fetcher, 0, &found, func(_ uint64, seen int64) error {
			if k.opt.Progress != nil {
				k.opt.Progress(min(seen, total), total)
			}
			return nil
		})
	}
	*r = DiskReport{
		Name: r.Name, Files: found.Files, Bytes: found.Bytes, Problems: found.Problems,
		Damaged: rangesOf(found.Damaged.Set(), l.Size()), Unreachable: rangesOf(found.Unreachable.Set(), l.Size()),
	}
	if k.report.Repaired = append(k.report.Repaired, found.Repaired...); err == nil && r.damaged() {
		return errFindings
	}
	return err
}
