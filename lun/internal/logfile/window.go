package logfile

import (
	"context"
	"errors"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/scratch"
)

// BulkRead is how much a caller that wants most of a file should read at once.
const BulkRead = 1 << 20

const peekRead = 4 << 10

// Window reads a file in large pieces for a caller that decodes it in small ones.
type Window struct {
	link *link.Link
	file format.File
	size int64
	at   int64
	buf  *scratch.Buffer // nil while it holds nothing
}

// NewWindow returns a window on the first size bytes of a file.
func NewWindow(k *link.Link, file format.File, size int64) *Window {
	return &Window{link: k, file: file, size: size}
}

// Close ends the life of all bytes that the window has returned.
func (w *Window) Close() {
	if w.buf != nil {
		w.buf.Put()
		w.buf = nil
	}
}

var errShort = errors.New("the file ends here")

// bytes returns n unchecked bytes at off, and reads up to ahead bytes if it must read.
func (w *Window) bytes(ctx context.Context, off, n, ahead int64) ([]byte, error) {
	if off+n > w.size {
		return nil, errShort
	}
	if w.buf == nil || off < w.at || off+n > w.at+int64(len(w.buf.Bytes)) {
		w.Close()
		w.at, w.buf = off, scratch.Get(int(min(max(n, ahead), w.size-off)))
		if err := w.link.Read(ctx, w.file, w.buf.Bytes, off, link.AnyBytes); err != nil {
			w.Close()
			return nil, err
		}
	}
	return w.buf.Bytes[off-w.at:][:n], nil
}

// Twins returns what is stored as twins at off. It is valid until the next call.
func (w *Window) Twins(ctx context.Context, off, size, ahead int64) ([]byte, error) {
	p, err := w.bytes(ctx, off, size, ahead)
	if errors.Is(err, errShort) {
		return nil, format.ErrCorrupt
	} else if err != nil && !fault.IsLoss(err) {
		return nil, err
	}
	if payload, ok := w.file.Seal().OpenTwins(p, off); ok {
		return payload, nil
	}
	return w.link.ReadTwins(ctx, w.file, off, size) // another replica may have it
}
