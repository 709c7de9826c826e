package lun

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/health"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/meta"
	"github.com/hdfslun/hdfslun/lun/internal/verify"
)

// Check verifies LUNs, also while they are served, and lists orphans. Damage is in the report, not an error. A LUN or
// a snapshot that is deleted meanwhile is left out.
func (p *Pool) Check(ctx context.Context, opt CheckOptions) (Report, error) {
	if opt.Salvage && !opt.Repair {
		return Report{}, fault.Invalid("check: salvaging is a part of repairing, so ask for both")
	}
	const memory = 256 << 20
	k := checker{pool: p, opt: opt}
	k.verifier = verify.Verifier{Link: p.store.Link, Verdicts: verify.NewVerdicts(memory), ReadData: opt.ReadData, Mend: opt.Repair}
	err := k.run(ctx)
	return k.report, err
}

type checker struct {
	pool     *Pool
	opt      CheckOptions
	verifier verify.Verifier
	report   Report
}

func (k *checker) run(ctx context.Context) error {
	c, err := k.catalog(ctx)
	if err != nil {
		return err
	}
	for _, name := range k.opt.Names {
		if _, err := c.Find(name); err != nil {
			return err
		}
	}
	for _, e := range c.LUNs {
		if e.State == "" && (len(k.opt.Names) == 0 || slices.Contains(k.opt.Names, e.Name)) {
			if err := k.checkLUN(ctx, e); err != nil && !errors.Is(err, ErrNotFound) {
				return err
			}
		}
	}
	if len(k.opt.Names) > 0 {
		return nil
	}
	orphans, err := k.pool.ownerless.Sweep(ctx, k.opt.Repair)
	if k.noteOrphans(orphans, k.opt.Repair); errors.Is(err, ErrDamaged) {
		k.storeProblem(err.Error())
		return nil
	}
	return err
}

func (k *checker) storeProblem(text string) {
	k.report.LUNs = append(k.report.LUNs, DiskReport{Name: HiddenDir, Problems: []string{text}})
}

func onItsCopy(key string) string {
	return "the file of " + key + " cannot be read; its copy stands in, and check --repair restores it"
}

// catalog repairs the catalog as far as was asked, and returns it.
func (k *checker) catalog(ctx context.Context) (*meta.Catalog, error) {
	registers := k.pool.store
	if k.opt.Repair {
		restored, err := registers.RestoreCatalog(ctx)
		if err = k.noteRestored(format.CatalogKey, restored, err); err == nil && k.opt.Salvage {
			err = listRemains(ctx, k.pool)
		}
		if err != nil {
			return nil, err
		}
	}
	c, err := registers.LoadCatalog(ctx)
	if errors.Is(err, ErrDamaged) && k.opt.Repair {
		return nil, fmt.Errorf("%w: the catalog is lost, and so is its copy; put one back, or add --salvage", ErrDamaged)
	} else if err == nil && registers.ValueIsLost(ctx, format.CatalogKey) {
		k.storeProblem(onItsCopy(format.CatalogKey))
	}
	return c, err
}

func (k *checker) noteRestored(key string, restored bool, err error) error {
	if restored {
		k.report.Repaired = append(k.report.Repaired, key+", from its copy")
	}
	return err
}

func (k *checker) noteOrphans(orphans []link.Listed, removed bool) {
	for _, f := range orphans {
		k.report.Orphans = append(k.report.Orphans, f.Name())
	}
	if removed {
		k.report.Removed += len(orphans)
	}
}

// checkLUN fails with ErrNotFound if the LUN is deleted meanwhile.
func (k *checker) checkLUN(ctx context.Context, e *format.Entry) error {
	p, key := k.pool, e.ID().HeadKey()
	if k.opt.Repair && !e.Remains {
		restored, err := p.store.RestoreHead(ctx, e.ID())
		if err = k.noteRestored(key, restored, err); err != nil && !errors.Is(err, errors.ErrUnsupported) {
			return err
		}
	}
	r := DiskReport{Name: e.Name}
	opened, err := r.judge(p.look(ctx, e, func(l *LUN) error { return k.verify(ctx, l, e.Pins, &r) }))
	if err == nil && r.damaged() {
		err = stillThere(ctx, p.store, e.ID())
	}
	if err != nil {
		return err
	}
	salvage := k.opt.Salvage && (!opened || len(k.opt.Names) > 0 && len(r.Damaged)+len(r.Unreachable) > 0)
	if opened && p.store.ValueIsLost(ctx, key) {
		r.Problems = append(r.Problems, onItsCopy(key))
	}
	if salvage {
		if err := k.salvage(ctx, e, &r); err != nil {
			return err
		}
	}
	k.report.LUNs = append(k.report.LUNs, r)
	for i := range e.Snapshots {
		ok, err := k.checkSnapshot(ctx, e, &e.Snapshots[i])
		if err != nil {
			return err
		}
		opened = opened && ok
	}
	if !opened { // what it needs is not known, so nothing is an orphan
		return nil
	}
	return k.checkOrphans(ctx, e)
}

func stillThere(ctx context.Context, registers meta.Store, id format.ID) error {
	c, err := registers.LoadCatalog(ctx)
	if err == nil {
		_, err = c.Living(id)
	}
	return err
}

func (k *checker) checkSnapshot(ctx context.Context, e *format.Entry, s *format.Snapshot) (opened bool, _ error) {
	r := DiskReport{Name: e.Name + "@" + s.Name}
	l, err := k.pool.openSnapshot(ctx, e, s)
	if err == nil {
		err = k.verify(ctx, l, format.Blob{}, &r)
		l.Abandon()
	}
	if opened, err = r.judge(err); err == nil && r.damaged() {
		err = k.pool.store.StillHas(ctx, e.ID(), s.ID)
	}
	if errors.Is(err, ErrNotFound) {
		return true, nil
	} else if err == nil {
		k.report.LUNs = append(k.report.LUNs, r)
	}
	return opened, err
}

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
func (k *checker) verify(ctx context.Context, l *LUN, pins format.Blob, r *DiskReport) error {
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
	if err == nil && pins.File != 0 {
		found.Problems, err = k.verifyPins(ctx, lineage, pins, &found)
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

// verifyPins returns the disk's problems with those of its pins file, unless its owner has replaced that meanwhile.
func (k *checker) verifyPins(ctx context.Context, lineage format.Lineage, pins format.Blob, found *verify.Findings) ([]string, error) {
	var own verify.Findings
	err := k.verifier.Blob(ctx, lineage.File(pins.File, format.KindPins), pins, &own)
	if found.Repaired = append(found.Repaired, own.Repaired...); err != nil || len(own.Problems) == 0 {
		return found.Problems, err
	}
	c, err := k.pool.store.LoadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	if e := c.ByID(lineage.Self().ID); e == nil || e.Pins != pins {
		return found.Problems, nil
	}
	return append(found.Problems, own.Problems...), nil
}
