// Package health remembers which files of a disk are out of reach, and which of its blocks are damaged.
package health

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const (
	maxFiles = 1 << 18
	// memory is how long a file that has come back is remembered, and how long an unreadable one is left alone.
	memory = 10 * time.Minute
)

// Files is the files that could not be read. The zero value has none.
//
// It only decides what is worth trying: no data is ever given up on its word.
type Files struct {
	mu    sync.Mutex
	files map[format.Number]*Failure
	known atomic.Int64 // len(files)
}

// Failure describes a file that could not be read.
type Failure struct {
	File       format.File
	Chunk      uint64 // of a chunk file
	Offset     int64  // a byte that was asked for
	Why        error
	Unreadable bool // it answers, but is cut short or makes no sense

	since   time.Time // of the failure, or of the return
	back    bool
	strikes int
}

// Failed notes a failure, and reports whether that is news.
func (s *Files) Failed(f Failure) (news bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := s.files[f.File.Number]
	if old == nil && len(s.files) >= maxFiles {
		return false
	} else if old != nil {
		if f.strikes = old.strikes; old.back {
			f.strikes++
		}
	} else if s.files == nil {
		s.files = map[format.Number]*Failure{}
	}
	f.since = time.Now()
	s.files[f.File.Number] = &f
	s.known.Store(int64(len(s.files)))
	return old == nil || old.back
}

// Any reports whether a file has failed lately.
func (s *Files) Any() bool { return s.known.Load() > 0 }

func (s *Files) with(n format.Number, do func(*Failure)) {
	if s.Any() {
		s.mu.Lock()
		defer s.mu.Unlock()
		if f := s.files[n]; f != nil {
			do(f)
		}
	}
}

// Answered notes that a file that was out of reach has been read.
func (s *Files) Answered(n format.Number) {
	s.with(n, func(f *Failure) {
		if !f.back && !f.Unreadable {
			f.back, f.since = true, time.Now()
		}
	})
}

// Out returns the failure of a file that is not worth trying, or nil.
func (s *Files) Out(n format.Number) (failure *Failure) {
	s.with(n, func(f *Failure) {
		if !f.back {
			failure = new(*f)
		}
	})
	return failure
}

// Troubled reports whether a file is out, or was a short while ago.
func (s *Files) Troubled(n format.Number) (troubled bool) {
	s.with(n, func(*Failure) { troubled = true })
	return troubled
}

// Strikes returns how often a file has come back and failed again.
func (s *Files) Strikes(n format.Number) (strikes int) {
	s.with(n, func(f *Failure) { strikes = f.strikes + 1 })
	return strikes
}

// Forget drops files that the disk no longer needs.
func (s *Files) Forget(files []format.File) {
	for _, f := range files {
		s.with(f.Number, func(*Failure) {
			delete(s.files, f.Number)
			s.known.Add(-1)
		})
	}
}

// Unreachable returns the files that are out of reach, in the order of their numbers. It forgets old troubles.
func (s *Files) Unreachable() (failures []Failure) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for n, f := range s.files {
		if !f.back && !f.Unreadable {
			failures = append(failures, *f)
		} else if time.Since(f.since) > memory {
			delete(s.files, n)
		}
	}
	s.known.Store(int64(len(s.files)))
	slices.SortFunc(failures, func(a, b Failure) int { return cmp.Compare(a.File.Number, b.File.Number) })
	return failures
}
