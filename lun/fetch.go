package lun

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const (
	maxSpan        = maxReadBlocks * format.FrameSize
	maxGap         = 16 * format.FrameSize // reading over this much is cheaper than a second request
	parallelReads  = 4
	directoryBytes = 16 << 20
)

// piece is stored bytes that a read needs: one frame, or one packed run.
type piece struct {
	file     format.Number
	kind     format.Kind
	at, size int64
	first    uint64 // the blocks that it holds
	count    int
	place    int // of the first among the sources asked for; a packed run may start before them
	packed   bool
	done     bool
}

// resolve turns sources [from, to) of a view into the pieces that hold them. On the way it finds that some blocks
// are nowhere, and that those of a file whose directory is gone are lost.
func (l *LUN) resolve(ctx context.Context, v *view, from, to int) ([]piece, error) {
	var (
		pieces = make([]piece, 0, to-from)
		dir    format.Directory
		dirOf  format.Number
	)
	for i := from; i < to; i++ {
		src, block := &v.sources[i], v.block(i)
		if src.kind == inLog {
			pieces = append(pieces, piece{file: src.file, kind: format.KindLog, at: int64(src.at), size: format.FrameSize, first: block, count: 1, place: i - from})
		}
		if src.kind != inChunk {
			continue
		}
		if dirOf != src.file {
			var err error
			if dir, err = l.directory(ctx, v.entries[src.at]); err != nil && !isLoss(err) {
				return nil, err
			}
			dirOf = src.file
		}
		inside := uint32(block % l.st.ChunkBlocks())
		run, ok := dir.Find(inside)
		p := piece{file: src.file, kind: format.KindChunk, at: int64(run.Offset), size: format.FrameSize, first: block, count: 1, place: i - from}
		switch {
		case dir == nil:
			src.kind = lost
		case !ok:
			src.kind = nowhere
		case run.Packed == 0:
			p.at += int64(inside-run.First) * format.FrameSize
			pieces = append(pieces, p)
		default:
			before := inside - run.First
			p.size, p.first, p.count, p.packed = int64(run.Packed), block-uint64(before), int(run.Count), true
			p.place -= int(before)
			pieces = append(pieces, p)
		}
	}
	slices.SortFunc(pieces, func(a, b piece) int { return cmp.Or(cmp.Compare(a.file, b.file), cmp.Compare(a.at, b.at)) })
	return slices.Compact(pieces), nil
}

// fetch reads the stored blocks among sources [from, to) of a view into dst, which starts with the first of them,
// and zeroes the blocks that are nowhere. Those that no replica has intact become lost; that is not an error.
func (l *LUN) fetch(ctx context.Context, v *view, from, to int, dst []byte) error {
	pieces, err := l.resolve(ctx, v, from, to)
	if err != nil {
		return err
	}
	out := destination{v.sources[from:to], dst}
	for i, src := range out.sources {
		if src.kind == nowhere {
			clear(dst[i*BlockSize:][:BlockSize])
		}
	}
	if n := spanLength(pieces); n == len(pieces) {
		err = l.fetchSpan(ctx, pieces, out)
	} else {
		var g errgroup.Group
		g.SetLimit(parallelReads)
		for rest := pieces; len(rest) > 0; {
			span := rest[:spanLength(rest)]
			g.Go(func() error { return l.fetchSpan(ctx, span, out) })
			rest = rest[len(span):]
		}
		err = g.Wait()
	}
	if err != nil {
		return err
	}
	for _, p := range pieces {
		if !p.done {
			out.each(p, func(i, _ int) {
				out.sources[i].kind = lost
				clear(dst[i*BlockSize:][:BlockSize]) // of what failed its checksum
			})
		}
	}
	return nil
}

// destination is where fetched blocks go.
type destination struct {
	sources []source
	data    []byte
}

// each calls do for the blocks of a piece that are wanted from it, with their places here and in the piece.
func (d destination) each(p piece, do func(i, inPiece int)) {
	for j := range p.count {
		if i := p.place + j; 0 <= i && i < len(d.sources) && d.sources[i].file == p.file {
			do(i, j)
		}
	}
}

// spanLength returns how many of the sorted pieces one request should read.
func spanLength(pieces []piece) int {
	for i := 1; i < len(pieces); i++ {
		p, prev := &pieces[i], &pieces[i-1]
		if p.file != prev.file || p.at-prev.at-prev.size > maxGap || p.at+p.size-pieces[0].at > maxSpan {
			return i
		}
	}
	return len(pieces)
}

// fetchSpan reads neighbouring pieces in one request, and takes each from the first replica that has it intact.
func (l *LUN) fetchSpan(ctx context.Context, span []piece, out destination) error {
	if len(span) == 0 {
		return nil
	}
	start, last := span[0].at, span[len(span)-1]
	buf := getBuffer(int(last.at + last.size - start))
	defer buf.put()
	file := l.st.file(last.file, last.kind)
	seal, answered := file.Seal(), false
	err := l.link.read(ctx, file, buf.p, start, func(got []byte) bool {
		all := true
		for i := range span {
			p := &span[i]
			p.done = p.done || out.take(*p, seal, got[p.at-start:][:p.size])
			all = all && p.done
		}
		answered = true
		return all
	})
	if !isLoss(err) {
		return err
	}
	if half := len(span) / 2; !answered && half > 0 { // the file may merely be cut short
		return cmp.Or(l.fetchSpan(ctx, span[:half], out), l.fetchSpan(ctx, span[half:], out))
	}
	return nil
}

// take copies a piece's blocks out of its stored bytes, and reports whether those are intact.
func (d destination) take(p piece, seal format.Seal, stored []byte) bool {
	if !p.packed {
		return seal.CopyFrame(d.data[p.place*BlockSize:], stored, p.first)
	}
	buf := getBuffer(p.count * BlockSize)
	defer buf.put()
	data, ok := seal.OpenFrame(stored, p.first)
	if !ok || format.Unpack(buf.p, data) != nil {
		return false
	}
	d.each(p, func(i, j int) { copy(d.data[i*BlockSize:][:BlockSize], buf.p[j*BlockSize:]) })
	return true
}

func (l *LUN) nameOf(n format.Number) string {
	return fmt.Sprintf("file %016x under %s", uint64(n), l.st.file(n, "").Maker.Dir())
}

// directory returns a chunk file's directory.
func (l *LUN) directory(ctx context.Context, e chunkmap.Entry) (format.Directory, error) {
	if e.Directory == 0 {
		return format.PlainDirectory(e), nil
	}
	file := l.st.file(format.Number(e.File), format.KindChunk)
	if dir, ok := l.pool.directories.get(file); ok {
		return dir, nil
	}
	p, err := l.link.readTwins(ctx, file, int64(e.Size-e.Directory), int64(e.Directory))
	if err != nil {
		return nil, err
	}
	dir, err := format.DecodeDirectory(p, e)
	if err == nil {
		l.pool.directories.add(file, dir, 128+16*int64(len(dir)))
	}
	return dir, err
}
