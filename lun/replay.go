package lun

import (
	"context"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/logindex"
)

// replayer brings a state up to date with the store, and can do so again as the log grows.
type replayer struct {
	*state
	link      *link
	filesOnly bool // leave out the checkpoint's index: enough to know the files, not to read the disk

	loaded    bool
	rewritten uint64
	at        format.Log // the log in which replay has come up to Size; none before the first
}

// follow applies all that is known to be durable under head. Of an open log it returns the whole records that
// follow those. With final, the writer is fenced or dead, so a bad record there must be told to be torn or damaged.
func (r *replayer) follow(ctx context.Context, head *format.Head, final bool) (doubtful []format.Record, err error) {
	defer func() { r.dead = nil }() // over a later table, replay sees files die that live
	logs, ok := r.unread(head)
	if !ok {
		if err := r.load(ctx, head); err != nil {
			return nil, err
		}
		logs = head.Root.Logs
	}
	// Until they are applied, logs that have left the root must be kept as if they were in it.
	interim := head.Root
	interim.Logs = slices.Concat(logs[:max(0, len(logs)-len(head.Root.Logs))], head.Root.Logs)
	r.setRoot(interim)

	for _, log := range logs {
		if r.at.File != log.File {
			r.at = format.Log{File: log.File, Slot: log.Slot}
		}
		file := r.file(log.File, format.KindLog)
		var records []format.Record
		if log.Open {
			records, doubtful, err = r.link.readOpenLog(ctx, file, r.at.Size, final)
		} else {
			records, err = r.link.readLog(ctx, file, log, r.at.Size)
		}
		if err == nil {
			err = r.applyAll(records)
		}
		if err != nil {
			r.loaded = r.loaded && !isLoss(err) // a standby that is far behind finds its log deleted
			return nil, asDamage(err, file.Name())
		}
	}
	r.setRoot(head.Root)
	return doubtful, nil
}

// unread returns the logs that replay has yet to finish, if head continues the history that it has applied.
func (r *replayer) unread(head *format.Head) ([]format.Log, bool) {
	if !r.loaded || r.rewritten != head.Rewritten {
		return nil, false
	}
	if r.at.File == 0 {
		return head.Root.Logs, r.root.Checkpoint == head.Root.Checkpoint
	}
	chain := slices.Concat(head.Recent, head.Root.Logs)
	i := slices.IndexFunc(chain, func(log format.Log) bool { return log.File == r.at.File })
	switch {
	case i < 0 || !chain[i].Open && chain[i].Size < r.at.Size:
		return nil, false
	case !chain[i].Open && chain[i].Size == r.at.Size:
		if known := r.logs[r.at.Slot]; known != nil {
			known.Log = chain[i]
		}
		i++
	}
	return chain[i:], true
}

// applyAll applies records of the current log.
func (r *replayer) applyAll(records []format.Record) (err error) {
	for i := range records {
		record := &records[i]
		h := record.Header()
		r.begin(r.at.Slot, h)
		at := h.FramesAt()
		for j := range record.Ops {
			if at, err = r.apply(&record.Ops[j], r.at.Slot, at); err != nil {
				r.loaded = false
				return fmt.Errorf("growing the table: %w", err)
			}
		}
		r.at.Size = h.End()
	}
	return nil
}

// load starts over from head's checkpoint.
func (r *replayer) load(ctx context.Context, head *format.Head) error {
	r.loaded, r.rewritten, r.at = false, head.Rewritten, format.Log{}
	r.index.Close()
	*r.state = state{Shape: head.Shape, table: r.table, index: logindex.New(), logs: map[format.Slot]*logFile{}}

	blob := head.Root.Checkpoint
	w := &window{link: r.link, file: r.file(blob.File, format.KindCheckpoint), size: blob.Size}
	defer w.close()
	err := r.loadCheckpoint(ctx, head, w)
	r.loaded, r.chunkOps = err == nil, 0
	return asDamage(err, w.file.Name())
}

func (r *replayer) loadCheckpoint(ctx context.Context, head *format.Head, w *window) error {
	var contents format.Contents
	if blob := head.Root.Checkpoint; blob.File != 0 {
		p, err := r.link.readTwins(ctx, w.file, blob.Size-blob.Twins, blob.Twins)
		if err != nil {
			return err
		}
		if contents, err = format.DecodeContents(p); err != nil {
			return err
		}
	}
	r.marks = contents.Marks
	for _, log := range contents.Logs {
		r.logs[log.Slot] = &logFile{Log: log}
		if r.filesOnly {
			r.logs[log.Slot].live = 1
		}
	}
	r.setRoot(head.Root)

	at, err := r.loadTable(ctx, w, contents.Table, head.TableDigest)
	if err != nil || r.filesOnly {
		return err
	}
	if err := r.loadIndex(ctx, w, contents.Index, at); err != nil {
		return err
	}
	for _, log := range r.logs {
		r.dropIfDead(log)
	}
	return nil
}

// loadTable treats the local table as a cache of the checkpoint's, and fetches the segments whose digests differ.
// So it does not matter whether the table is stale, torn, another LUN's or empty. It returns where the segments end.
func (r *replayer) loadTable(ctx context.Context, w *window, segments []format.Segment, final uint64) (end int64, err error) {
	if len(segments) == 0 {
		segments = []format.Segment{{}}
	}
	bounds := func(i int) (from, to uint64) {
		if i > 0 {
			from = segments[i].First
		}
		if i+1 < len(segments) {
			return from, segments[i+1].First
		}
		return from, format.MaxBlocks
	}
	stale := make([]bool, len(segments))
	for i, segment := range segments {
		before := r.digest
		for chunk, e := range r.table.Range(bounds(i)) {
			r.tally(chunk, e, +1)
		}
		stale[i] = r.digest-before != segment.Digest
	}
	// After a clean stop the table may be ahead of the checkpoint, and exactly what replay will arrive at.
	current := final != 0 && r.digest == final

	for i, segment := range segments {
		at, size := end, segmentSize(segment, format.TableRowLen)
		if end += size; current || !stale[i] {
			continue
		}
		r.deleteEntries(bounds(i))
		if size == 0 {
			continue
		}
		rows, err := w.twins(ctx, at, size, bulkWindow)
		if err != nil {
			return 0, err
		}
		if err := format.DecodeTableRows(rows, r.setEntry); err != nil {
			return 0, err
		}
		r.dead = r.dead[:0]
	}
	return end, nil
}

func segmentSize(s format.Segment, rowLen int) int64 {
	if s.Rows == 0 {
		return 0
	}
	return int64(format.TwinSize(s.Rows * rowLen))
}

func (r *replayer) loadIndex(ctx context.Context, w *window, segments []format.Segment, at int64) error {
	var next uint64
	put := func(block uint64, location format.Location) error {
		if block < next || location != format.Unmapped && r.logs[location.Slot()] == nil {
			return format.ErrCorrupt
		}
		r.point(block, location)
		next = block + 1
		return nil
	}
	for _, segment := range segments {
		size := segmentSize(segment, format.IndexRowLen)
		rows, err := w.twins(ctx, at, size, bulkWindow)
		if err != nil {
			return err
		}
		if err := format.DecodeIndexRows(rows, put); err != nil {
			return err
		}
		at += size
	}
	return nil
}

// newViewer returns a replayer with a table of its own in memory, for looking at a disk without owning it.
func newViewer(k *link, shape format.Shape) *replayer {
	return &replayer{state: newState(shape, chunkmap.InMemory()), link: k}
}

// view loads the disk under head, with every whole record of its open log.
func (r *replayer) view(ctx context.Context, head *format.Head) error {
	r.loaded = false
	doubtful, err := r.follow(ctx, head, false)
	if err != nil {
		return err
	}
	return r.applyAll(doubtful)
}
