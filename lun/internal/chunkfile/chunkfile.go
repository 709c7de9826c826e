// Package chunkfile is the read-modify-write: it stores a view of one chunk as a new file.
package chunkfile

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/newfile"
	"github.com/hdfslun/hdfslun/lun/internal/reader"
	"github.com/hdfslun/hdfslun/lun/internal/scratch"
)

const (
	blockSize  = format.BlockSize
	sendBlocks = 256
	// So many blocks are gathered at a time, so that the logged ones are read in runs.
	gatherBlocks = 4096
)

// Writer makes the chunk files of one LUN.
type Writer struct {
	Maker *newfile.Maker
	Disk  *reader.Disk
	// Lost counts the blocks that were found damaged, and stored as such.
	Lost atomic.Int64
}

// Upload stores a chunk with its staged writes. Later writes wait for it, so it fails with fault.ErrUnreachable
// rather than wait for an old file, or store damage: the log can take the writes instead.
func (w *Writer) Upload(ctx context.Context, v *extents.View) (chunkmap.Entry, error) {
	return w.write(ctx, v.Fresh(), false, func(int64) {})
}

// Merge stores a chunk with its logged blocks. A damaged block is carried forward as such. If any block is out of
// reach, it fails with fault.ErrUnreachable. progress is told how many more bytes of the chunk have been dealt with.
func (w *Writer) Merge(ctx context.Context, v *extents.View, progress func(int64)) (chunkmap.Entry, error) {
	return w.write(ctx, v.Fresh(), true, progress)
}

func (w *Writer) write(ctx context.Context, v *extents.View, carryDamage bool, progress func(int64)) (entry chunkmap.Entry, _ error) {
	out := w.Maker.New(format.KindChunk, format.MaxChunkFileSize(v.MostBlocks()))
	defer out.DiscardUnlessClosed()
	encoder := format.NewChunkEncoder(out.File, v.First, w.Disk.Map.Compression == "zstd")
	encoded := scratch.Get(min(len(v.Sources), sendBlocks) * format.FrameSize)
	defer encoded.Put()

	for from := 0; from < len(v.Sources); from += gatherBlocks {
		err := w.eachRun(ctx, v, from, min(from+gatherBlocks, len(v.Sources)), carryDamage, func(first uint64, run format.Frame, blocks int) error {
			defer progress(int64(blocks) * blockSize)
			if run.Lost != 0 {
				encoded.Bytes = encoder.AppendDamaged(encoded.Bytes[:0], first, run)
			} else {
				encoded.Bytes = encoder.Append(encoded.Bytes[:0], first, run.Data)
			}
			return out.Write(ctx, encoded.Bytes)
		})
		if err != nil {
			return entry, err
		}
	}
	if encoded.Bytes, entry = encoder.Finish(encoded.Bytes[:0]); entry.File == 0 {
		return entry, nil
	}
	if err := out.Write(ctx, encoded.Bytes); err != nil {
		return entry, err
	}
	if err := out.Close(ctx); err != nil {
		return entry, err
	}
	w.NoteLost(v)
	return entry, nil
}

// NoteLost logs and counts the blocks of a view that are given up as damaged.
func (w *Writer) NoteLost(v *extents.View) {
	for i, src := range v.Sources {
		if src.Kind == extents.Damaged {
			w.Lost.Add(1)
			w.Maker.Link.Log.Error("no replica has a block intact; it is stored as lost", "error", w.Disk.Fetcher.Explain(v.Block(i), src))
		}
	}
	w.Disk.NoteDamage(v, 0, len(v.Sources))
}

// eachRun passes on the data of sources [from, to) in order: runs of up to sendBlocks, and each damaged block alone.
// Blocks that are nowhere come as zeros or with no data.
func (w *Writer) eachRun(ctx context.Context, v *extents.View, from, to int, carryDamage bool, emit func(uint64, format.Frame, int) error) error {
	var fetched []byte
	if slices.ContainsFunc(v.Sources[from:to], func(s extents.Source) bool { return s.File != 0 }) {
		buf := scratch.Get((to - from) * blockSize)
		defer buf.Put()
		if err := w.Disk.Fetcher.Hurried().Fetch(ctx, v, from, to, buf.Bytes); err != nil {
			return err
		}
		fetched = buf.Bytes
	}
	for i := from; i < to; i++ {
		if src := v.Sources[i]; src.Kind.Failed() && (!carryDamage || !src.Kind.Proven()) {
			return fmt.Errorf("%w: %s", fault.ErrUnreachable, w.Disk.Fetcher.Explain(v.Block(i), src).Error())
		}
	}
	for i := from; i < to; {
		src, n := v.Sources[i], 1
		for i+n < to && n < sendBlocks && continues(src, v.Sources[i+n], n) {
			n++
		}
		run := format.Frame{Lost: src.Lost}
		if src.Kind == extents.InRing {
			run.Data = v.Staged.Bytes(int(src.At), n*blockSize)
		} else if fetched != nil {
			run.Data = fetched[(i-from)*blockSize:][:n*blockSize]
		}
		if err := emit(v.Block(i), run, n); err != nil {
			return err
		}
		i += n
	}
	return nil
}

// continues reports whether next, n places after first, lies right after first's run in memory.
func continues(first, next extents.Source, n int) bool {
	if first.Kind == extents.InRing || next.Kind == extents.InRing {
		return first.Kind == next.Kind && next.At == first.At+uint32(n)*blockSize
	}
	return !first.Kind.Failed() && !next.Kind.Failed()
}
