package lun

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// fileSet is files of one lineage, sorted by number.
type fileSet []storedFile

func byNumber(f storedFile, n format.Number) int { return cmp.Compare(f.number, n) }

func newFileSet(files []storedFile) fileSet {
	slices.SortFunc(files, func(a, b storedFile) int { return byNumber(a, b.number) })
	return slices.CompactFunc(files, func(a, b storedFile) bool { return a.number == b.number })
}

func (s fileSet) has(n format.Number) bool {
	_, found := slices.BinarySearchFunc(s, n, byNumber)
	return found
}

// tableFiles appends the chunk files from a chunk on, up to limit of them, and returns where to go on.
func (s *state) tableFiles(files []storedFile, from uint64, limit int) (_ []storedFile, next uint64) {
	for chunk, e := range s.table.Range(from, format.MaxBlocks) {
		if limit--; limit < 0 {
			return files, chunk
		}
		files = append(files, storedFile{format.Number(e.File), int64(e.Size)})
	}
	return files, format.MaxBlocks
}

// liveFiles returns a set that has every file that the disk needs when it returns, and the number of the next file.
// Files of that number and above are not in it.
func (l *LUN) liveFiles() (_ fileSet, next format.Number, err error) {
	var files []storedFile
	err = l.inspect(func() {
		files = l.st.otherFiles()
		l.files.locked(func() {
			next = l.files.next
			for n := range maps.Keys(l.files.unborn) {
				files = append(files, storedFile{number: n})
			}
		})
	})
	for from := uint64(0); from < format.MaxBlocks && err == nil; {
		err = l.inspect(func() { files, from = l.st.tableFiles(files, from, 1<<14) })
	}
	return newFileSet(files), next, err
}

// rootReader finds the files of snapshots. Neighbouring snapshots differ little, so one table serves for all.
type rootReader struct {
	pool   *Pool
	link   *link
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
	if r.viewer == nil {
		r.viewer = newViewer(r.link, shape)
		r.viewer.filesOnly = true
	}
	if err := r.viewer.view(ctx, &format.Head{Shape: shape, Root: root}); err != nil {
		return nil, err
	}
	files, _ := r.viewer.tableFiles(r.viewer.otherFiles(), 0, r.viewer.table.Len())
	set := newFileSet(files)
	r.pool.rootFiles.add(key, set, 128+16*int64(len(set)))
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
	for _, s := range slices.Backward(e.Snapshots) {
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
