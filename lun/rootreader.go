package lun

import (
	"context"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// rootReader finds the files of snapshots, whose logs are all finished. Neighbouring snapshots differ little,
// so one table serves for all, and most need only a log or two replayed.
type rootReader struct {
	pool   *Pool
	link   *link
	rest   func(ctx context.Context, worked time.Duration) error // if set, it is called after each root that is read
	viewer *replayer
}

func (r *rootReader) close() {
	if r.viewer != nil {
		_ = r.viewer.close() // it is only memory
	}
}

// files returns the files under a root. key names that root for good.
func (r *rootReader) files(ctx context.Context, key format.ID, shape format.Shape, root format.Root) (fileSet, error) {
	if set, ok := r.pool.rootFiles.get(key); ok {
		return set, nil
	}
	began := time.Now()
	if r.viewer == nil {
		r.viewer = newViewer(r.link, shape)
		r.viewer.filesOnly = true
	}
	v := r.viewer
	// With no index, the viewer cannot tell when the logs that a checkpoint lists have died: it needs each checkpoint.
	v.loaded = v.loaded && v.ID() == shape.ID() && v.root.Checkpoint == root.Checkpoint
	if _, err := v.follow(ctx, &format.Head{Shape: shape, Root: root}, false); err != nil {
		v.loaded = false
		return nil, err
	}
	files := v.otherFiles()
	for _, e := range v.table.Range(0, format.MaxBlocks) {
		files = append(files, fileOf(e))
	}
	set := newFileSet(files)
	if r.pool.rootFiles.add(key, set, 128+16*int64(len(set))); r.rest != nil {
		return set, r.rest(ctx, time.Since(began))
	}
	return set, nil
}

// inherited returns the files that a clone holds of its ancestors'.
func (r *rootReader) inherited(ctx context.Context, e *format.Entry) (fileSet, error) {
	if e.Base != nil {
		return r.files(ctx, e.ID(), e.Shape, *e.Base)
	} else if e.Pins.File == 0 {
		return nil, nil
	}
	file := e.Lineage.File(e.Pins.File, format.KindPins)
	p, err := r.link.readTwins(ctx, file, 0, e.Pins.Twins)
	if err != nil {
		return nil, asDamage(err, file.Name())
	}
	numbers, err := format.DecodePins(p)
	files := make([]storedFile, len(numbers))
	for i, n := range numbers {
		files[i].number = n
	}
	return newFileSet(files), asDamage(err, file.Name())
}

// eachHeld visits, until told to stop, the sets of files that a LUN's snapshots hold, and if asked, what it inherits.
func (r *rootReader) eachHeld(ctx context.Context, e *format.Entry, inherited bool, visit func(fileSet) bool) error {
	if inherited {
		if set, err := r.inherited(ctx, e); err != nil || !visit(set) {
			return err
		}
	}
	for _, s := range e.Snapshots {
		if set, err := r.files(ctx, s.ID, e.Shape, s.Root); err != nil || !visit(set) {
			return err
		}
	}
	return nil
}

// dropHeld removes from files, which one LUN made, those that the catalog holds.
func (r *rootReader) dropHeld(ctx context.Context, c *catalog, maker format.ID, files []listed) ([]listed, error) {
	for _, e := range c.LUNs {
		drop := func(set fileSet) bool {
			files = slices.DeleteFunc(files, func(f listed) bool { return set.has(f.Number) && e.Lineage.File(f.Number, f.Kind) == f.File })
			return len(files) > 0
		}
		if slices.ContainsFunc(e.Lineage, func(a format.Ancestor) bool { return a.ID == maker }) && drop(fileSet{{number: e.Pins.File}}) {
			if err := r.eachHeld(ctx, e, e.ID() != maker, drop); err != nil {
				return nil, err
			}
		}
	}
	return files, nil
}
