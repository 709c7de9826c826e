package lun

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// Check verifies LUNs, also while they are served, and lists orphans. Damage is in the report, not an error.
func (p *Pool) Check(ctx context.Context, opt CheckOptions) (report Report, err error) {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return report, err
	}
	for _, name := range opt.Names {
		if _, err := c.named(name); err != nil {
			return report, err
		}
	}
	k := checker{pool: p, opt: opt, report: &report, sizes: map[format.File]int64{}, listed: map[format.ID]bool{}}
	for _, e := range c.LUNs {
		if e.State == "" && (len(opt.Names) == 0 || slices.Contains(opt.Names, e.Name)) {
			if err := k.checkLUN(ctx, e); err != nil {
				return report, err
			}
		}
	}
	if len(opt.Names) == 0 {
		orphans, err := p.sweepOwnerless(ctx, opt.Repair)
		if errors.Is(err, ErrDamaged) {
			report.LUNs = append(report.LUNs, DiskReport{Name: HiddenDir, Problems: []string{err.Error()}})
		} else if err != nil {
			return report, err
		}
		k.noteOrphans(orphans, opt.Repair)
	}
	return report, nil
}

type checker struct {
	pool   *Pool
	opt    CheckOptions
	report *Report
	sizes  map[format.File]int64 // as listed
	listed map[format.ID]bool
}

func (k *checker) noteOrphans(orphans []listed, removed bool) {
	for _, f := range orphans {
		k.report.Orphans = append(k.report.Orphans, f.Name())
	}
	if removed {
		k.report.Removed += len(orphans)
	}
}

func (k *checker) checkLUN(ctx context.Context, e *format.Entry) error {
	p := k.pool
	var r DiskReport
	verify := func(l *LUN) error {
		r = DiskReport{Name: r.Name}
		if err := k.verify(ctx, l, &r); err != nil || !r.damaged() {
			return err
		}
		return ErrDamaged
	}
	note := func(err error) error {
		if err != nil && !errors.Is(err, ErrDamaged) && !errors.Is(err, ErrFormat) {
			return err
		} else if err != nil && !r.damaged() {
			r.problem(err.Error())
		}
		k.report.LUNs = append(k.report.LUNs, r)
		return nil
	}
	before := len(k.report.LUNs)
	r = DiskReport{Name: e.Name}
	if err := note(p.look(ctx, e, verify)); err != nil {
		return err
	}
	for i := range e.Snapshots {
		r = DiskReport{Name: e.Name + "@" + e.Snapshots[i].Name}
		l, err := p.openSnapshot(ctx, e, &e.Snapshots[i])
		if err == nil {
			err = verify(l)
			l.Abandon()
		}
		if err := note(err); err != nil {
			return err
		}
	}
	if slices.ContainsFunc(k.report.LUNs[before:], func(r DiskReport) bool { return r.Files == 0 && r.damaged() }) {
		return nil // what it needs is not known, so nothing is an orphan
	}
	return k.checkOrphans(ctx, e)
}

// verify checks that a disk's files are all there, and finds the blocks that cannot be read.
func (k *checker) verify(ctx context.Context, l *LUN, r *DiskReport) error {
	ctx, done := l.tied(ctx)
	defer done()
	for _, a := range l.st.Lineage {
		if err := k.list(ctx, a.ID); err != nil {
			return err
		}
	}
	bad, err := k.verifyRoot(ctx, l, r)
	if err != nil {
		return err
	}
	var (
		n     = l.st.ChunkBlocks()
		end   = blocksIn(l.Size())
		total = l.MappedBytes()
		seen  int64
	)
	for block := uint64(0); err == nil; {
		var v *view
		var entry chunkmap.Entry
		err = l.inspect(func() {
			if block = l.st.nextStored(block, end); block < end {
				v, entry = l.capture(block/n*n, l.chunkLength(block/n), false), l.st.entry(block/n)
				block = block/n*n + n
			}
		})
		if v == nil {
			break
		}
		err = k.verifyChunk(ctx, l, v, entry, bad, r)
		l.unpin(v)
		if seen += int64(v.mostBlocks()) * BlockSize; k.opt.Progress != nil {
			k.opt.Progress(min(seen, total), total)
		}
		if block >= end {
			break
		}
	}
	return err
}

func (k *checker) list(ctx context.Context, maker format.ID) error {
	if k.listed[maker] {
		return nil
	}
	files, _, err := k.pool.link.listFiles(ctx, maker)
	for _, f := range files {
		k.sizes[f.File] = f.size
	}
	k.listed[maker] = true
	return err
}

// present reports whether a file has at least its size, and counts it.
func (k *checker) present(ctx context.Context, f format.File, size int64, r *DiskReport) (bool, error) {
	r.Files, r.Bytes = r.Files+1, r.Bytes+size
	have, ok := k.sizes[f]
	if ok && have >= size {
		return true, nil
	}
	have, err := k.pool.link.length(ctx, f.Name()) // it may be newer than the listing, or open
	switch {
	case isLoss(err):
		r.problem(f.Name() + " is missing")
	case err != nil:
		return false, err
	case have < size:
		r.problem(fmt.Sprintf("%s has %d of its %d bytes", f.Name(), have, size))
	default:
		return true, nil
	}
	return false, nil
}

// verifyRoot checks the checkpoint and the logs, and returns those that are missing or short.
func (k *checker) verifyRoot(ctx context.Context, l *LUN, r *DiskReport) (bad map[format.Number]bool, err error) {
	var files []listed
	held := new(view)
	err = l.inspect(func() {
		for _, log := range l.st.logsByAge() {
			files = append(files, listed{l.st.file(log.File, format.KindLog), log.Size})
		}
		if c := l.st.root.Checkpoint; c.File != 0 {
			files = append(files, listed{l.st.file(c.File, format.KindCheckpoint), c.Size})
		}
		for _, f := range files {
			held.sources = append(held.sources, source{file: f.Number})
		}
		l.pin(held)
	})
	defer l.unpin(held)
	bad = map[format.Number]bool{}
	for i := 0; i < len(files) && err == nil; i++ {
		var ok bool
		ok, err = k.present(ctx, files[i].File, files[i].size, r)
		bad[files[i].Number] = !ok
	}
	return bad, err
}

// verifyChunk reads a chunk if all data is to be read, or if one of its files is bad.
func (k *checker) verifyChunk(ctx context.Context, l *LUN, v *view, e chunkmap.Entry, bad map[format.Number]bool, r *DiskReport) error {
	read := k.opt.ReadData || slices.ContainsFunc(v.pinned, func(n format.Number) bool { return bad[n] })
	if len(v.entries) > 0 {
		ok, err := k.present(ctx, l.st.file(format.Number(e.File), format.KindChunk), int64(e.Size), r)
		if err != nil {
			return err
		}
		read = read || !ok
	} else if e.File != 0 { // the log hides all of it
		r.Files, r.Bytes = r.Files+1, r.Bytes+int64(e.Size)
	}
	for from := 0; read && from < len(v.sources); from += gatherBlocks {
		err := l.eachRun(ctx, v, from, min(from+gatherBlocks, len(v.sources)), func(int64) {}, func(block uint64, data []byte) error {
			if data == nil {
				r.lose(block)
			}
			return nil
		})
		if err != nil {
			return err
		}
	}
	return nil
}

// checkOrphans lists a LUN's orphans. Only an owner may delete them, so a repair takes a LUN that nobody serves.
func (k *checker) checkOrphans(ctx context.Context, e *format.Entry) error {
	p := k.pool
	roots := &rootReader{pool: p, link: p.link}
	defer roots.close()
	var (
		orphans []listed
		err     error
	)
	l := p.opened(e.ID())
	switch {
	case l != nil && k.opt.Repair:
		orphans, err = l.sweepNow(ctx)
	case l != nil:
		orphans, _, _, err = l.orphans(ctx, roots)
	default:
		if orphans, err = p.orphansOfClosed(ctx, roots, e); err == nil && k.opt.Repair && len(orphans) > 0 {
			var owned *OwnedError
			if err = p.repair(ctx, e); errors.As(err, &owned) { // its owner sweeps by itself
				k.noteOrphans(orphans, false)
				return nil
			}
		}
	}
	if errors.Is(err, ErrDamaged) { // reported already
		return nil
	}
	k.noteOrphans(orphans, k.opt.Repair && err == nil)
	return err
}

// orphansOfClosed lists the orphans of a LUN that this pool does not own. If another gateway lives and does, the
// files of its epoch are left out: it may be about to name them.
func (p *Pool) orphansOfClosed(ctx context.Context, roots *rootReader, e *format.Entry) ([]listed, error) {
	files, _, err := p.link.listFiles(ctx, e.ID())
	if err != nil {
		return nil, err
	}
	head, err := p.link.headOf(ctx, e)
	if err != nil {
		return nil, err
	}
	err = p.look(ctx, e, func(l *LUN) error {
		live, _, err := l.liveFiles()
		files = slices.DeleteFunc(files, func(f listed) bool { return live.has(f.Number) })
		return err
	})
	if err != nil {
		return nil, err
	}
	c, err := p.link.loadCatalog(ctx)
	if err == nil {
		files, err = roots.dropHeld(ctx, c, e.ID(), files)
	}
	recent := func(f listed) bool { return f.Number.Epoch() >= head.Epoch }
	if err != nil || head.Owner == nil || !slices.ContainsFunc(files, recent) {
		return files, err
	}
	alive, err := p.link.watch(ctx, head, p.ownerTimeout)
	if alive != nil {
		files = slices.DeleteFunc(files, recent)
	}
	return files, err
}

// repair opens a LUN just to sweep it.
func (p *Pool) repair(ctx context.Context, e *format.Entry) error {
	l, err := p.open(ctx, e, Options{Maintenance: true})
	if err != nil {
		return err
	}
	_, err = l.sweepNow(ctx)
	return errors.Join(err, l.Close(ctx))
}
