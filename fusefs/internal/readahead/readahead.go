// Package readahead fetches the parts of a file that a sequential reader will want next.
//
// The distance grows with the length of the run that was read in sequence, and a jump resets it: a random reader
// fetches only what it asks for.
package readahead

import (
	"context"
	"sync"
	"sync/atomic"
)

const (
	chunkSize = 2 << 20
	// minRun is how much must be read in sequence before anything is fetched ahead.
	minRun = 256 << 10
	// maxChunks bounds the memory of all streams together. Beyond it, reads go straight to their source.
	maxChunks = 64
)

var (
	chunksInUse atomic.Int64
	buffers     = sync.Pool{New: func() any { return new([chunkSize]byte) }}
)

// Source is a file that never changes. Its methods are called concurrently.
type Source interface {
	ReadAt(ctx context.Context, p []byte, off int64) (int, error)
	Size() int64
}

// Stream is one reader's view of a source. It is safe for concurrent use.
type Stream struct {
	source Source
	window int64

	mu     sync.Mutex
	next   int64 // where the run ends
	run    int64
	chunks map[int64]*chunk // by index
}

type chunk struct {
	buf   *[chunkSize]byte
	ready chan struct{}
	ok    bool
	refs  atomic.Int32
}

func (c *chunk) release() {
	if c.refs.Add(-1) == 0 {
		buffers.Put(c.buf)
		chunksInUse.Add(-1)
	}
}

// New returns a stream that stays up to window bytes ahead.
func New(source Source, window int64) *Stream {
	return &Stream{source: source, window: window, chunks: map[int64]*chunk{}}
}

// Read returns len(buf) bytes from off, fewer at the end of the file. They are in buf, or, to save a copy, in the
// stream's own memory, and are valid until done is called. ctx also governs the fetches that the call starts.
func (s *Stream) Read(ctx context.Context, buf []byte, off int64) (data []byte, done func(), err error) {
	buf = buf[:max(min(int64(len(buf)), s.source.Size()-off), 0)]
	if len(buf) > 0 {
		s.follow(ctx, off, int64(len(buf)))
	}
	for rest := buf; len(rest) > 0; {
		start := int(off % chunkSize)
		n := min(len(rest), chunkSize-start)
		if c := s.await(off / chunkSize); c == nil {
			if got, err := s.source.ReadAt(ctx, rest[:n], off); got < n {
				return nil, nil, err
			}
		} else if n == len(buf) {
			return c.buf[start : start+n], c.release, nil
		} else {
			copy(rest, c.buf[start:])
			c.release()
		}
		rest, off = rest[n:], off+int64(n)
	}
	return buf, func() {}, nil
}

// follow notes a read, drops the chunks that it has left behind, and starts to fetch those ahead.
func (s *Stream) follow(ctx context.Context, off, length int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	// The kernel has a few requests in flight, which arrive in any order.
	if slack := 4 * length; s.next-slack <= off && off <= s.next+slack {
		s.run, s.next = s.run+length, max(s.next, off+length)
	} else {
		s.run, s.next = 0, off+length
	}
	for i := range s.chunks {
		if i < off/chunkSize-1 || i*chunkSize > s.next+s.window {
			s.drop(i)
		}
	}
	if s.run < minRun {
		return
	}
	end := min(s.next+min(2*s.run, s.window), s.source.Size())
	for i := s.next / chunkSize; s.next < end && i*chunkSize < end; i++ {
		if s.chunks[i] == nil {
			s.fetch(ctx, i)
		}
	}
}

func (s *Stream) fetch(ctx context.Context, index int64) {
	if chunksInUse.Add(1) > maxChunks {
		chunksInUse.Add(-1)
		return
	}
	c := &chunk{buf: buffers.Get().(*[chunkSize]byte), ready: make(chan struct{})}
	c.refs.Store(2) // the stream's and the fetch's
	s.chunks[index] = c
	go func() {
		defer c.release()
		p := c.buf[:min(chunkSize, s.source.Size()-index*chunkSize)]
		n, _ := s.source.ReadAt(ctx, p, index*chunkSize) // a reader that needs the bytes tries again, and hears why
		c.ok = n == len(p)
		close(c.ready)
	}()
}

// await returns a fetched chunk, which the caller must release, or nil.
func (s *Stream) await(index int64) *chunk {
	s.mu.Lock()
	c := s.chunks[index]
	if c == nil {
		s.mu.Unlock()
		return nil
	}
	c.refs.Add(1)
	s.mu.Unlock()
	if <-c.ready; !c.ok {
		c.release()
		return nil
	}
	return c
}

func (s *Stream) drop(index int64) {
	s.chunks[index].release()
	delete(s.chunks, index)
}

// Close frees the stream's memory. Later reads still work, and fetch nothing ahead.
func (s *Stream) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.window = 0
	for i := range s.chunks {
		s.drop(i)
	}
}
