package readahead

import (
	"context"
	"errors"
	"sync/atomic"
	"testing"
	"testing/synctest"
)

const fileSize = 20*chunkSize + 123

// pattern is a file whose bytes follow from their positions.
type pattern struct {
	fetched, calls atomic.Int64
	broken         atomic.Bool
}

var errBroken = errors.New("broken")

func byteAt(off int64) byte  { return byte(off ^ off>>11 ^ off>>19) }
func (*pattern) Size() int64 { return fileSize }

func (s *pattern) ReadAt(_ context.Context, p []byte, off int64) (int, error) {
	if s.broken.Load() {
		return 0, errBroken
	}
	s.calls.Add(1)
	s.fetched.Add(int64(len(p)))
	for i := range p {
		p[i] = byteAt(off + int64(i))
	}
	return len(p), nil
}

func read(t *testing.T, s *Stream, off, length int64) {
	t.Helper()
	data, done, err := s.Read(t.Context(), make([]byte, length), off)
	if err != nil || int64(len(data)) != min(length, fileSize-off) {
		t.Fatalf("%d bytes at %d: got %d, %v", length, off, len(data), err)
	}
	defer done()
	for i, b := range data {
		if b != byteAt(off+int64(i)) {
			t.Fatalf("byte %d is wrong", off+int64(i))
		}
	}
}

// withStream runs a test, and checks that all memory comes back.
func withStream(t *testing.T, test func(*testing.T, *pattern, *Stream)) {
	synctest.Test(t, func(t *testing.T) {
		source := new(pattern)
		s := New(source, 4*chunkSize)
		test(t, source, s)
		s.Close()
		if synctest.Wait(); chunksInUse.Load() != 0 {
			t.Errorf("%d chunks are still in use", chunksInUse.Load())
		}
	})
}

func TestASequentialReaderIsServedInChunks(t *testing.T) {
	withStream(t, func(t *testing.T, source *pattern, s *Stream) {
		const step = 100_000
		for off := int64(0); off < fileSize; off += step {
			read(t, s, off, step)
			synctest.Wait()
			ahead := source.fetched.Load() - off
			if ahead > 6*chunkSize || off > 4*chunkSize && ahead < min(4*chunkSize, fileSize-off) {
				t.Fatalf("%d bytes ahead at %d", ahead, off)
			}
		}
		if calls := source.calls.Load(); calls > 25 {
			t.Errorf("%d calls", calls)
		}
	})
}

func TestARandomReaderFetchesOnlyWhatItAsks(t *testing.T) {
	withStream(t, func(t *testing.T, source *pattern, s *Stream) {
		for i := range int64(500) {
			read(t, s, i*7_654_321%(fileSize-4096), 4096)
		}
		if got := source.fetched.Load(); got != 500*4096 {
			t.Errorf("fetched %d bytes", got)
		}
	})
}

func TestAFailedFetchIsTriedAgain(t *testing.T) {
	withStream(t, func(t *testing.T, source *pattern, s *Stream) {
		source.broken.Store(true)
		if _, _, err := s.Read(t.Context(), make([]byte, chunkSize), 0); !errors.Is(err, errBroken) {
			t.Errorf("got %v", err)
		}
		synctest.Wait()
		source.broken.Store(false)
		read(t, s, chunkSize, chunkSize)
	})
}
