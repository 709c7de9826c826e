package logfile

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
)

// records decodes whole records from off on, and returns where and why it stopped; errShort is the file's end.
func (w *Window) records(ctx context.Context, off int64) (records []format.Record, end int64, err error) {
	for ahead := int64(peekRead); off+format.HeaderSize <= w.size; {
		p, err := w.Twins(ctx, off, format.HeaderSize, ahead)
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
		if p, err = w.Twins(ctx, h.OpsAt(), h.FramesAt()-h.OpsAt(), 0); err != nil {
			return records, off, err
		}
		record, err := format.DecodeRecord(h, p)
		if err != nil {
			return records, off, err
		}
		// Among small records one read of everything is cheaper than a read for each; among large ones it is not.
		if ahead = peekRead; h.End()-off < BulkRead/4 {
			ahead = 2 * BulkRead
		}
		records, off = append(records, record), h.End()
	}
	return records, off, errShort
}

// Read returns a finished log's records from an offset on. Its summary spares reading the data.
func Read(ctx context.Context, k *link.Link, file format.File, log format.Log, from int64) ([]format.Record, error) {
	if from >= log.Size {
		return nil, nil
	}
	if log.Summary > 0 {
		p, err := k.ReadTwins(ctx, file, log.Size, log.Summary)
		if err != nil && !fault.IsLoss(err) {
			return nil, err
		}
		if records, _ := format.DecodeSummary(p); err == nil && len(records) > 0 && records[len(records)-1].Header().End() == log.Size {
			return slices.DeleteFunc(records, func(r format.Record) bool { return r.Offset < from }), nil
		}
	}
	w := NewWindow(k, file, log.Size)
	defer w.Close()
	records, end, err := w.records(ctx, from)
	if end == log.Size {
		return records, nil
	} else if errors.Is(err, errShort) {
		err = format.ErrCorrupt
	}
	return nil, err
}

// ReadOpen returns the records, from an offset on, of a log whose length the head does not state: those that a
// later record shows to have been synced, and the doubtful ones after them.
func ReadOpen(ctx context.Context, k *link.Link, file format.File, from int64, final bool) (sure, doubtful []format.Record, err error) {
	w := NewWindow(k, file, 0)
	defer w.Close()
	if w.size, err = k.Length(ctx, file.Name()); err != nil {
		return nil, nil, err
	}
	if w.size < from {
		return nil, nil, format.ErrCorrupt
	}
	records, end, err := w.records(ctx, from)
	if !errors.Is(err, errShort) {
		if !fault.IsLoss(err) {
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

// ReadWhatIsLeft returns the records of a log up to its first bad one, and where they end.
func ReadWhatIsLeft(ctx context.Context, k *link.Link, file format.File, size int64) (records []format.Record, end int64) {
	w := NewWindow(k, file, size)
	defer w.Close()
	records, end, _ = w.records(ctx, 0) // the caller tells by the end
	return records, end
}
