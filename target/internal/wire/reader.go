package wire

import (
	"encoding/binary"
	"errors"
	"hash/crc32"
	"io"
)

const (
	// minBuffer holds the longest header: 48 bytes, 1,020 more, and a digest.
	minBuffer = 2 << 10
	// bulk is the size from which a data segment bypasses the buffer.
	bulk = 32 << 10
)

// Errors of a Reader. It cannot go on after any of them.
var (
	ErrHeaderDigest = errors.New("wrong header digest")
	ErrDataDigest   = errors.New("wrong data digest")
	ErrTooLong      = errors.New("a data segment is longer than MaxRecvDataSegmentLength")
)

// Reader reads PDUs. Each call of Next is followed by one of Data.
type Reader struct {
	Digests Digests
	// MaxData is the longest data segment that is accepted.
	MaxData int
	// BeforeRead, if set, is called when the buffered input has run out.
	BeforeRead func()

	source   io.Reader
	buffer   []byte
	from, to int  // the unread part of buffer
	length   int  // of the current data segment
	lean     bool // bulk data is likely to follow: do not read ahead into it
}

// NewReader returns a reader with a small buffer.
func NewReader(source io.Reader, maxData int) *Reader {
	return &Reader{source: source, buffer: make([]byte, minBuffer), MaxData: maxData}
}

// Grow enlarges the buffer to size.
func (r *Reader) Grow(size int) {
	r.buffer = append(make([]byte, 0, size), r.buffer...)[:size]
}

// Next reads a header. Additional header segments are skipped: they serve only
// commands that no block device has.
func (r *Reader) Next(h *Header) error {
	if err := r.fill(len(h)); err != nil {
		return err
	}
	size := len(h) + 4*int(r.buffer[r.from+4])
	whole := size
	if r.Digests.Header {
		whole += 4
	}
	b, err := r.take(whole)
	if err != nil {
		return err
	}
	if r.Digests.Header && crc32.Checksum(b[:size], castagnoli) != binary.LittleEndian.Uint32(b[size:]) {
		return ErrHeaderDigest
	}
	*h = Header(b)
	if r.length = h.DataLength(); r.length > r.MaxData {
		return ErrTooLong
	}
	r.lean = r.length >= bulk
	return nil
}

// Data reads the start of the data segment into p, which must not be longer
// than the segment, and skips the rest.
func (r *Reader) Data(p []byte) error {
	if r.length == 0 {
		return nil
	}
	if err := r.readFull(p); err != nil {
		return err
	}
	var sum uint32
	if r.Digests.Data {
		sum = crc32.Checksum(p, castagnoli)
	}
	for left := r.length + padding(r.length) - len(p); left > 0; {
		b, err := r.take(min(left, len(r.buffer)))
		if err != nil {
			return err
		}
		if left -= len(b); r.Digests.Data {
			sum = crc32.Update(sum, castagnoli, b)
		}
	}
	if !r.Digests.Data {
		return nil
	}
	b, err := r.take(4)
	if err == nil && binary.LittleEndian.Uint32(b) != sum {
		return ErrDataDigest
	}
	return err
}

func (r *Reader) readFull(p []byte) error {
	for {
		n := copy(p, r.buffer[r.from:r.to])
		r.from += n
		if p = p[n:]; len(p) == 0 {
			return nil
		}
		if r.lean {
			_, err := r.read(p, len(p))
			return err
		}
		if err := r.fill(1); err != nil {
			return err
		}
	}
}

// take returns the next n bytes, which are good until the next read.
func (r *Reader) take(n int) ([]byte, error) {
	if err := r.fill(n); err != nil {
		return nil, err
	}
	r.from += n
	return r.buffer[r.from-n : r.from], nil
}

// fill buffers at least n bytes.
func (r *Reader) fill(n int) error {
	if r.to-r.from >= n {
		return nil
	}
	r.from, r.to = 0, copy(r.buffer, r.buffer[r.from:r.to])
	end := len(r.buffer)
	if r.lean {
		end = max(n, minBuffer)
	}
	got, err := r.read(r.buffer[r.to:end], n-r.to)
	r.to += got
	return err
}

func (r *Reader) read(p []byte, atLeast int) (int, error) {
	if r.BeforeRead != nil {
		r.BeforeRead()
	}
	return io.ReadAtLeast(r.source, p, atLeast)
}
