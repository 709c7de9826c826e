package wal

import (
	"cmp"
	"context"
	"fmt"

	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/logfile"
)

// Recover makes the recovered disk the store's word. The old log's doubtful end, which may be on no disk yet, is
// copied into a new log. The head then states the old one's length, in the same change that also makes.
func (w *Writer) Recover(ctx context.Context, doubtful []*logfile.Batch, also func(*format.Head)) error {
	old := w.Owner.Head().Root.Logs
	var log *openLog
	if len(doubtful) > 0 {
		err := w.Link.Retry(ctx, "copying the end of the log", func() (err error) {
			log, err = w.copyRecords(ctx, doubtful)
			return err
		})
		if err != nil {
			return err
		}
		w.files.open, w.unvouched = log, true
	}
	if err := w.files.changeRoot(ctx, nil, log, also); err != nil {
		return err
	}
	var err error
	stopped := w.Map.Change(func(st *extents.State) {
		for i := 0; i < len(doubtful) && err == nil; i++ {
			log.summary = format.AppendSummary(log.summary, &doubtful[i].Record)
			_, err = st.Apply(log.slot, &doubtful[i].Record, 0)
		}
		w.marks = st.Marks
	})
	if err != nil || stopped != nil {
		return cmp.Or(stopped, fmt.Errorf("growing the table: %w", err))
	}
	if n := len(old) - 1; n >= 0 && old[n].Open {
		w.Life.Go(func() { w.files.release(w.Life.Ctx, w.Map.Lineage.File(old[n].File, format.KindLog)) })
	}
	return nil
}

// copyRecords makes a log that starts with the given records, synced.
func (w *Writer) copyRecords(ctx context.Context, batches []*logfile.Batch) (*openLog, error) {
	var need int64
	for _, b := range batches {
		b.Offset, b.Synced = need, 0
		need = b.Header().End()
	}
	log, err := w.files.create(ctx, need)
	if err != nil {
		return nil, err
	}
	for _, b := range batches {
		if err := log.append(ctx, b).synced(ctx); err != nil {
			log.Abort()
			_ = w.Owner.Remove(ctx, []format.File{log.File.File}) // at once, since the store may be short of room
			log.DiscardUnlessClosed()
			return nil, link.AsWriteFailure(err)
		}
	}
	log.synced.Store(log.Size)
	return log, nil
}

// HandOver ends the open log of a LUN that has been halted, in the same change of the head that also makes. It reports
// whether the log may end with records that were never applied.
func (w *Writer) HandOver(ctx context.Context, also func(*format.Head)) (recordsInDoubt bool, _ error) {
	last := w.files.open
	err := w.Owner.Change(ctx, func(h *format.Head) {
		endLog(h, last, appliedPart(w.Map.Halted()))
		also(h)
	})
	if err == nil && last != nil {
		w.files.finish(ctx, last) // the next owner may be serving already; what is left undone here, it does
	}
	return len(w.flying) > 0, err
}

// Abort lets go of the open log of a LUN that has been halted.
func (w *Writer) Abort() {
	if w.files.open != nil {
		w.files.open.Abort()
	}
}
