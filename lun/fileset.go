package lun

import (
	"cmp"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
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

func fileOf(e chunkmap.Entry) storedFile { return storedFile{format.Number(e.File), int64(e.Size)} }

// liveFiles returns a set that has every file that the disk needs when it returns, and the number of the next file.
// Files of that number and above are not in it.
func (l *LUN) liveFiles() (_ fileSet, next format.Number, err error) {
	var files []storedFile
	err = l.inspect(func() {
		files = l.st.otherFiles()
		l.files.locked(func() {
			next = l.files.next
			for n := range l.files.unborn {
				files = append(files, storedFile{number: n})
			}
		})
	})
	if err == nil {
		err = l.walkTable(func(_ uint64, e chunkmap.Entry) { files = append(files, fileOf(e)) })
	}
	return newFileSet(files), next, err
}
