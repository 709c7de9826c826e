package lun

import (
	"context"
	"errors"
	"path"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// A sweep deletes the files that nothing names: those that a crash left, and those that snapshots and clones have
// let go. It always lists the files first, then looks at the live disk, and at the catalog last. In that order, a
// file that moves from one to the next is seen at least once.

// listed is a file that a listing showed.
type listed struct {
	format.File
	size int64
}

// listFiles returns the files that a LUN made.
func (k *link) listFiles(ctx context.Context, maker format.ID) (files []listed, buckets []string, err error) {
	entries, err := k.list(ctx, maker.Dir())
	for _, bucket := range entries {
		if !bucket.IsDir {
			continue
		}
		dir := path.Join(maker.Dir(), bucket.Name)
		buckets = append(buckets, dir)
		entries, err := k.list(ctx, dir)
		if err != nil {
			return nil, nil, err
		}
		for _, e := range entries {
			if f, ok := format.ParseName(maker, path.Join(dir, e.Name)); ok {
				files = append(files, listed{f, e.Size})
			}
		}
	}
	return files, buckets, err
}

// sharedBelow returns the number from which no snapshot or clone holds a LUN's files.
func (c *catalog) sharedBelow(e *format.Entry) format.Number {
	below := format.FirstNumber(e.Lineage.Self().From)
	for _, s := range e.Snapshots {
		below = max(below, s.Below)
	}
	for _, other := range c.LUNs {
		i := slices.IndexFunc(other.Lineage, func(a format.Ancestor) bool { return a.ID == e.ID() })
		if i >= 0 && i+1 < len(other.Lineage) {
			below = max(below, other.Lineage[i+1].Below)
		}
	}
	return below
}

// readCatalog returns the catalog, in which no snapshot of this LUN can appear but by a later Snapshot call, and
// tells the collector what is shared.
func (l *LUN) readCatalog(ctx context.Context) (c *catalog, e *format.Entry, err error) {
	err = l.admin.with(ctx, func() (err error) {
		if c, err = l.link.settleCatalog(ctx); err != nil {
			return err
		}
		if e, err = c.living(l.st.ID()); err == nil {
			l.files.locked(func() { l.files.shared = c.sharedBelow(e) })
		}
		return err
	})
	return c, e, err
}

// orphans returns the LUN's own files that nothing needs, and the set of those that its disk does.
func (l *LUN) orphans(ctx context.Context, roots *rootReader) (files []listed, live fileSet, c *catalog, err error) {
	if files, _, err = l.link.listFiles(ctx, l.st.ID()); err != nil {
		return nil, nil, nil, err
	}
	live, next, err := l.liveFiles()
	if err != nil {
		return nil, nil, nil, err
	}
	files = slices.DeleteFunc(files, func(f listed) bool { return f.Number >= next || live.has(f.Number) })
	if c, _, err = l.readCatalog(ctx); err != nil {
		return nil, nil, nil, err
	}
	files, err = roots.dropHeld(ctx, c, l.st.ID(), files)
	return files, live, c, err
}

// sweepNow is sweep for a caller that waits. It also hurries one that is under way.
func (l *LUN) sweepNow(ctx context.Context) ([]listed, error) {
	l.files.awaited.Add(1)
	defer l.files.awaited.Add(-1)
	return l.sweep(ctx)
}

// giveWay returns the rests that keep the reading of snapshots to a small part of the time while requests come.
func (l *LUN) giveWay() func(context.Context, time.Duration) error {
	const stint, rest = 10 * time.Millisecond, 490 * time.Millisecond
	seen, spent := l.meters.requests(), time.Duration(0)
	return func(ctx context.Context, worked time.Duration) (err error) {
		if spent += worked; spent < stint {
			return nil
		}
		if l.meters.requests() != seen && l.files.awaited.Load() == 0 && !l.pool.space.full.Load() {
			err = sleep(ctx, rest)
		}
		seen, spent = l.meters.requests(), 0
		return err
	}
}

// sweep deletes the LUN's orphans and returns them. A clone also lets go of what it no longer uses of its ancestors'.
func (l *LUN) sweep(ctx context.Context) ([]listed, error) {
	c := &l.files
	if err := c.sweeping.take(ctx); err != nil {
		return nil, err
	}
	defer c.sweeping.give()
	roots := &rootReader{pool: l.pool, link: l.link, rest: l.giveWay()}
	defer roots.close()

	c.locked(func() { c.sweepDue = false })
	orphans, live, cat, err := l.orphans(ctx, roots)
	if err == nil {
		c.locked(func() {
			for _, f := range orphans {
				c.garbage = append(c.garbage, f.File)
			}
		})
		err = l.narrowPins(ctx, roots, cat.ByID(l.st.ID()), live)
	}
	if err == nil {
		err = l.collect(ctx)
	}
	if err != nil {
		c.wantSweep()
	}
	return orphans, err
}

// narrowPins tells the catalog which inherited files a clone and its snapshots still use, if those are fewer than
// it says. They can only become fewer, so whoever reads an older list keeps too much, never too little.
func (l *LUN) narrowPins(ctx context.Context, roots *rootReader, e *format.Entry, live fileSet) error {
	held, err := roots.inherited(ctx, e)
	if err != nil {
		return err
	}
	unused := slices.DeleteFunc(slices.Clone(held), func(f storedFile) bool { return live.has(f.number) || l.files.isPinned(f.number) })
	if len(unused) > 0 {
		err = roots.eachHeld(ctx, e, false, func(set fileSet) bool {
			unused = slices.DeleteFunc(unused, func(f storedFile) bool { return set.has(f.number) })
			return len(unused) > 0
		})
	}
	if err != nil || len(unused) == 0 {
		return err
	}
	var used []format.Number
	for _, f := range held {
		if !unused.has(f.number) {
			used = append(used, f.number)
		}
	}
	var pins format.Blob
	if len(used) > 0 {
		p := format.EncodePins(used)
		out := l.newFile(format.KindPins, int64(format.TwinSize(len(p))))
		defer out.abandonUnlessClosed()
		if pins, err = out.closeWith(ctx, p); err != nil {
			return err
		}
		defer l.files.born(pins.File) // the next sweep, which settles the catalog, knows whether it is named
	}
	err = l.editOwnEntry(ctx, func(_ *catalog, now *format.Entry) error {
		now.Base, now.Pins = nil, pins
		return nil
	})
	if err == nil && e.Pins.File != 0 {
		l.files.discard(l.st.file(e.Pins.File, format.KindPins))
	}
	return err
}

// keepSweeping sweeps when the LUN opens, and later whenever something may have been left.
func (l *LUN) keepSweeping() {
	for { // the collector can start on this, long before a big sweep ends
		_, _, err := l.readCatalog(l.ctx)
		if errors.Is(err, ErrNotFound) {
			l.stop(ErrFenced)
		}
		if err == nil || sleep(l.ctx, maxPause) != nil {
			break
		}
	}
	l.files.wantSweep()
	var took time.Duration
	for pause := idleTime; l.rest(max(pause, 5*took), 5*max(idleTime, took)); pause = min(4*pause, sweepEvery) {
		began, due := time.Now(), false
		l.files.locked(func() { due = l.files.sweepDue || l.files.shared > format.FirstNumber(l.st.Lineage.Self().From) })
		if !due {
			continue
		}
		_, err := l.sweep(l.ctx)
		if err == nil {
			_, err = l.pool.sweepOwnerless(l.ctx, true)
		}
		if err != nil && l.Err() == nil {
			l.log.Warn("cannot sweep for orphaned files", "error", err)
			l.files.wantSweep()
		}
		took = time.Since(began)
	}
}

// rest pauses, but for less when the store is full, and reports whether the LUN lives on.
func (l *LUN) rest(usual, whenFull time.Duration) bool {
	for left := usual; left > 0; left -= whenFull {
		if sleep(l.ctx, min(left, whenFull)) != nil || l.pool.space.full.Load() {
			break
		}
	}
	return l.Err() == nil
}
