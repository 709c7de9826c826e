package lun

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const (
	maxRecentLogs = 8
	// A checkpoint waits until replay would cost this many times its own size.
	checkpointRatio = 50
)

func (s *state) checkpointSize() int64 {
	return 2 * (int64(s.table.Len())*format.TableRowLen + int64(s.index.Len())*format.IndexRowLen)
}

// checkpointIsDue reports whether recovery has grown long enough to be worth shortening.
func (l *LUN) checkpointIsDue() bool {
	every := l.pool.tuning.checkpointEvery
	var replay int64
	for _, log := range l.st.root.Logs {
		if !log.Open {
			replay += max(log.Size, every/16)
		}
	}
	if replay > 0 {
		replay += int64(l.st.chunkOps) * every >> 16
	}
	return replay >= max(every, checkpointRatio*l.st.checkpointSize())
}

// keepCheckpoints writes a checkpoint whenever one is due, and syncs the local table after each.
func (l *LUN) keepCheckpoints() {
	var synced format.Blob
	for l.checkpointDue.wait(l.ctx, time.Minute) {
		due := false
		err := l.inspect(func() { due = l.checkpointIsDue() })
		if now := l.owner.head().Root.Checkpoint; due {
			err = l.checkpoint(l.ctx)
		} else if err == nil && now != synced {
			synced, err = now, l.syncTable()
		}
		if err != nil && sleep(l.ctx, maxPause) == nil {
			l.log.Warn("cannot write a checkpoint", "error", err)
		}
	}
}

// checkpoint copies the table and the index to the store, so that replay can start at the open log and the logs
// before it can go when they are dead. I/O goes on meanwhile: see state.
func (l *LUN) checkpoint(ctx context.Context) error {
	return l.checkpointing.with(ctx, func() error {
		var (
			blob    format.Blob
			covered []format.Log
		)
		err := l.link.retry(ctx, "writing a checkpoint", func() (err error) {
			blob, covered, err = l.writeCheckpoint(ctx)
			return l.yieldIfFull(ctx, err)
		})
		if err != nil || len(covered) == 0 {
			return err
		}
		err = l.changeRoot(ctx, func(h *format.Head) {
			isCovered := func(log format.Log) bool { return log.File <= covered[len(covered)-1].File }
			h.Recent = append(h.Recent, slices.DeleteFunc(slices.Clone(h.Root.Logs), func(log format.Log) bool { return !isCovered(log) })...)
			h.Recent = h.Recent[max(0, len(h.Recent)-maxRecentLogs):]
			h.Root.Checkpoint, h.Root.Logs = blob, slices.DeleteFunc(h.Root.Logs, isCovered)
		})
		if err != nil {
			return err // the head may yet name the file, so it is left for the next owner's sweep to judge
		}
		l.files.born(blob.File)
		l.checkpointDue.ring() // for the table's sync, which nobody should wait for
		return nil
	})
}

var errOutgrown = errors.New("the table or the index grew too fast")

// writeCheckpoint returns the file, and the logs of the root that it makes unnecessary.
func (l *LUN) writeCheckpoint(ctx context.Context) (blob format.Blob, covered []format.Log, err error) {
	var (
		contents format.Contents
		estimate int64
	)
	err = l.update(func() {
		contents.Marks, estimate, l.st.chunkOps = l.st.marks, l.st.checkpointSize(), 0
		covered = slices.DeleteFunc(slices.Clone(l.st.root.Logs), func(log format.Log) bool { return log.Open })
		for _, log := range l.st.logsByAge() {
			if !log.Open && log.live > 0 {
				contents.Logs = append(contents.Logs, log.Log)
			}
		}
	})
	if err != nil || len(covered) == 0 {
		return blob, nil, err
	}
	out := l.newFile(format.KindCheckpoint, estimate+estimate/4+2*format.LogLen*int64(len(contents.Logs))+l.pool.tuning.logCharge)
	defer out.abandonUnlessClosed()

	if contents.Table, err = l.writeSegments(ctx, out, l.tableRows); err != nil {
		return blob, nil, err
	}
	if contents.Index, err = l.writeSegments(ctx, out, l.indexRows); err != nil {
		return blob, nil, err
	}
	blob, err = out.closeWith(ctx, contents.Encode())
	return blob, covered, err
}

// writeTwins appends p as twins.
func (f *outFile) writeTwins(ctx context.Context, p []byte) error {
	if f.size+int64(format.TwinSize(len(p))) > f.maxSize {
		return errOutgrown
	}
	buf := getBuffer(format.TwinSize(len(p)))
	defer buf.put()
	return f.write(ctx, f.Seal().AppendTwins(buf.p[:0], p, f.size))
}

// closeWith ends the file with p as twins.
func (f *outFile) closeWith(ctx context.Context, p []byte) (format.Blob, error) {
	if err := f.writeTwins(ctx, p); err != nil {
		return format.Blob{}, err
	}
	return format.Blob{File: f.Number, Size: f.size, Twins: int64(format.TwinSize(len(p)))}, f.close(ctx)
}

// rowSource appends one segment's rows, from a key on, and returns the key after them.
type rowSource func(dst []byte, from uint64) (_ []byte, _ format.Segment, next uint64)

func (l *LUN) writeSegments(ctx context.Context, out *outFile, rows rowSource) (segments []format.Segment, err error) {
	var (
		p       []byte
		segment format.Segment
	)
	for from := uint64(0); ; segments = append(segments, segment) {
		if err := l.inspect(func() { p, segment, from = rows(p[:0], from) }); err != nil || segment.Rows == 0 {
			return segments, err
		}
		if err := out.writeTwins(ctx, p); err != nil {
			return nil, err
		}
	}
}

func (l *LUN) tableRows(dst []byte, from uint64) (_ []byte, s format.Segment, next uint64) {
	s.First = from
	for chunk, e := range l.st.table.Range(from, format.MaxBlocks) {
		dst, next = format.AppendTableRow(dst, chunk, e), chunk+1
		s.Digest += format.RowDigest(chunk, e)
		if s.Rows++; s.Rows == format.SegmentRows {
			break
		}
	}
	return dst, s, next
}

func (l *LUN) indexRows(dst []byte, from uint64) (_ []byte, s format.Segment, next uint64) {
	s.First = from
	for block, at := range l.st.index.Range(from, format.MaxBlocks) {
		dst, next = format.AppendIndexRow(dst, block, format.Location(at)), block+1
		if s.Rows++; s.Rows == format.SegmentRows {
			break
		}
	}
	return dst, s, next
}
