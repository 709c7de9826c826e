package lun

import (
	"context"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// outFile is a file that the LUN is making. It reaches the store with its first bytes, in writes of a useful size.
type outFile struct {
	format.File
	l       *LUN
	maxSize int64
	size    int64
	w       *meteredWriter
	pending *buffer
	tried   bool
	closed  bool
}

func (l *LUN) newFile(kind format.Kind, maxSize int64) *outFile {
	return &outFile{File: l.st.file(l.files.conceive(), kind), l: l, maxSize: maxSize}
}

func (f *outFile) create(ctx context.Context) (err error) {
	if !f.tried {
		f.tried = true
		f.w, err = f.l.link.create(ctx, f.File, f.maxSize)
	}
	return err
}

func (f *outFile) write(ctx context.Context, p []byte) error {
	const useful = sendBlocks * BlockSize / 2
	f.size += int64(len(p))
	if len(p) >= useful {
		if err := f.send(ctx); err != nil {
			return err
		}
		return f.w.Write(ctx, p)
	}
	if f.pending == nil {
		f.pending = getBuffer(2 * useful)
		f.pending.p = f.pending.p[:0]
	}
	if f.pending.p = append(f.pending.p, p...); len(f.pending.p) < useful {
		return nil
	}
	return f.send(ctx)
}

// send hands over what has been gathered.
func (f *outFile) send(ctx context.Context) error {
	if err := f.create(ctx); err != nil || f.pending == nil {
		return err
	}
	pending := f.pending
	f.pending = nil
	defer pending.put()
	if len(pending.p) == 0 {
		return nil
	}
	return f.w.Write(ctx, pending.p)
}

func (f *outFile) close(ctx context.Context) error {
	err := f.send(ctx)
	if err == nil {
		err = f.w.Close(ctx)
	}
	f.closed = err == nil
	return err
}

// abort lets go of the file, and leaves it in the store.
func (f *outFile) abort() {
	if f.w != nil {
		f.w.Abort()
	}
}

// abandonUnlessClosed gets rid of a file that was not finished.
func (f *outFile) abandonUnlessClosed() {
	if !f.closed {
		f.abort()
		f.l.files.miscarry(f.File, f.tried)
	}
	if f.pending != nil {
		f.pending.put()
		f.pending = nil
	}
}
