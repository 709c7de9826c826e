package lun

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const bulkWindow, peekWindow = 1 << 20, 4 << 10

// window reads a file in large pieces for a caller that decodes it in small ones.
type window struct {
	link *link
	file format.File
	size int64
	at   int64
	buf  *buffer // nil while it holds nothing
}

// close ends the life of all bytes that the window has returned.
func (w *window) close() {
	if w.buf != nil {
		w.buf.put()
		w.buf = nil
	}
}

var errShort = errors.New("the file ends here")

// bytes returns n unchecked bytes at off, and reads up to ahead bytes if it must read.
func (w *window) bytes(ctx context.Context, off, n, ahead int64) ([]byte, error) {
	if off+n > w.size {
		return nil, errShort
	}
	if w.buf == nil || off < w.at || off+n > w.at+int64(len(w.buf.p)) {
		w.close()
		w.at, w.buf = off, getBuffer(int(min(max(n, ahead), w.size-off)))
		if err := w.link.read(ctx, w.file, w.buf.p, off, anyBytes); err != nil {
			w.close()
			return nil, err
		}
	}
	return w.buf.p[off-w.at:][:n], nil
}

// twins returns what is stored as twins at off. It is valid until the next call.
func (w *window) twins(ctx context.Context, off, size, ahead int64) ([]byte, error) {
	p, err := w.bytes(ctx, off, size, ahead)
	if errors.Is(err, errShort) {
		return nil, format.ErrCorrupt
	} else if err != nil && !isLoss(err) {
		return nil, err
	}
	if payload, ok := w.file.Seal().OpenTwins(p, off); ok {
		return payload, nil
	}
	return w.link.readTwins(ctx, w.file, off, size) // another replica may have it
}

// records decodes whole records from off on, and returns where and why it stopped; errShort is the file's end.
func (w *window) records(ctx context.Context, off int64) (records []format.Record, end int64, err error) {
	for ahead := int64(peekWindow); off+format.HeaderSize <= w.size; {
		p, err := w.twins(ctx, off, format.HeaderSize, ahead)
		if err != nil {
			return records, off, err
		}
		h, err := format.DecodeHeader(p, off)
		if err != nil {
			return records, off, err
		}
		if h.End() > w.size {
			break
		}
		if p, err = w.twins(ctx, h.OpsAt(), h.FramesAt()-h.OpsAt(), 0); err != nil {
			return records, off, err
		}
		record, err := format.DecodeRecord(h, p)
		if err != nil {
			return records, off, err
		}
		// Among small records one read of everything is cheaper than a read for each; among large ones it is not.
		if ahead = peekWindow; h.End()-off < bulkWindow/4 {
			ahead = 2 * bulkWindow
		}
		records, off = append(records, record), h.End()
	}
	return records, off, errShort
}

// readLog returns a finished log's records from an offset on. Its summary spares reading the data.
func (k *link) readLog(ctx context.Context, file format.File, log format.Log, from int64) ([]format.Record, error) {
	if from >= log.Size {
		return nil, nil
	}
	if log.Summary > 0 {
		p, err := k.readTwins(ctx, file, log.Size, log.Summary)
		if err != nil && !isLoss(err) {
			return nil, err
		}
		if records, _ := format.DecodeSummary(p); err == nil && len(records) > 0 && records[len(records)-1].Header().End() == log.Size {
			return slices.DeleteFunc(records, func(r format.Record) bool { return r.Offset < from }), nil
		}
	}
	w := &window{link: k, file: file, size: log.Size}
	defer w.close()
	records, end, err := w.records(ctx, from)
	if end == log.Size {
		return records, nil
	} else if errors.Is(err, errShort) {
		err = format.ErrCorrupt
	}
	return nil, err
}

// readOpenLog returns the records, from an offset on, of a log whose length the head does not state: those that a
// later record shows to have been synced, and the doubtful ones after them.
func (k *link) readOpenLog(ctx context.Context, file format.File, from int64, final bool) (sure, doubtful []format.Record, err error) {
	w := &window{link: k, file: file}
	defer w.close()
	if w.size, err = k.length(ctx, file.Name()); err != nil {
		return nil, nil, err
	}
	if w.size < from {
		return nil, nil, format.ErrCorrupt
	}
	records, end, err := w.records(ctx, from)
	if !errors.Is(err, errShort) {
		if !isLoss(err) {
			return nil, nil, err
		}
		if final {
			if err := w.checkTorn(ctx, end); err != nil {
				return nil, nil, err
			}
		}
	}
	n := 0
	for n < len(records) && records[n].Offset < records[len(records)-1].Synced {
		n++
	}
	return records[:n], records[n:], nil
}

// checkTorn fails unless the bad record at off is what a power cut leaves: sectors that were never written, and no
// later record that says otherwise. Taking damage for the log's end would serve old data in silence.
func (w *window) checkTorn(ctx context.Context, off int64) error {
	holes := false
	for at := off; at+format.HeaderSize <= w.size; at += format.RecordAlign {
		sector, err := w.bytes(ctx, at, min(format.RecordAlign, w.size-at), bulkWindow)
		if err != nil {
			return err
		}
		p, ok := w.file.Seal().OpenTwins(sector[:format.HeaderSize], at)
		if h, err := format.DecodeHeader(p, at); ok && err == nil && h.Synced > off {
			return format.ErrCorrupt
		}
		if at == off && !ok && !format.IsZero(sector) {
			return format.ErrCorrupt
		}
		holes = holes || format.IsZero(sector)
	}
	if !holes {
		return format.ErrCorrupt
	}
	return nil
}

// readDoubtful fetches the data of doubtful records, up to the first that a crash tore. A block that is damaged,
// not torn, may have been flushed: it stays, as lost.
func (k *link) readDoubtful(ctx context.Context, file format.File, records []format.Record) ([]*batch, error) {
	var batches []*batch
	for _, record := range records {
		h := record.Header()
		b := &batch{record: record, data: make([][]byte, h.Frames)}
		var blocks []uint64
		for _, op := range record.Ops {
			for i := uint64(0); op.Kind == format.OpData && i < op.Count; i++ {
				blocks = append(blocks, op.First+i)
			}
		}
		if h.Frames > 0 {
			raw := make([]byte, h.End()-h.Offset)
			frame := func(p []byte, i int) []byte {
				return p[h.FramesAt()-h.Offset+int64(i)*format.FrameSize:][:format.FrameSize]
			}
			answered := false
			err := k.read(ctx, file, raw, h.Offset, func(p []byte) bool {
				answered = true
				for i, block := range blocks {
					if data, ok := file.Seal().OpenFrame(frame(p, i), block); ok && b.data[i] == nil {
						b.data[i] = slices.Clone(data)
					}
				}
				return !slices.ContainsFunc(b.data, func(data []byte) bool { return data == nil })
			})
			if err != nil && (!isLoss(err) || !answered) {
				return nil, asDamage(err, file.Name())
			}
			for i, block := range blocks {
				at := h.FramesAt() - h.Offset + int64(i)*format.FrameSize
				if b.data[i] == nil && overlapsHole(raw, at) && !file.Seal().OneBitOff(frame(raw, i), block) &&
					!file.Seal().IsLost(frame(raw, i), block) {
					return batches, nil
				}
			}
		}
		batches = append(batches, b)
	}
	return batches, nil
}

// overlapsHole reports whether the frame at off in a record touches a sector of zeros.
func overlapsHole(record []byte, off int64) bool {
	for at := off &^ (format.RecordAlign - 1); at < off+format.FrameSize; at += format.RecordAlign {
		if format.IsZero(record[at:][:format.RecordAlign]) {
			return true
		}
	}
	return false
}
