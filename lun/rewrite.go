package lun

import (
	"context"
	"slices"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

const (
	sendBlocks = 256
	// A merge gathers this many blocks at a time, so that the logged ones are read in runs.
	gatherBlocks = 4096
)

// upload stores a chunk with its staged writes. With NoLog that may take far more room than the writes themselves,
// which is all that the reserve has, so in a full store it fails.
func (l *LUN) upload(v *view) (entry chunkmap.Entry, err error) {
	err = l.link.retry(l.ctx, "writing a chunk file", func() (err error) {
		if l.opt.LogSize == NoLog && l.pool.space.full.Load() {
			return ErrFull
		}
		entry, err = l.rewriteOnce(l.ctx, v, func(int64) {})
		return err
	})
	return entry, err
}

// rewriteOnce stores a view of one chunk as a new file, and returns its entry. It is both the upload of staged writes
// and the merge of logged ones. progress is told how many more bytes of the chunk have been dealt with.
func (l *LUN) rewriteOnce(ctx context.Context, v *view, progress func(int64)) (entry chunkmap.Entry, err error) {
	out := l.newFile(format.KindChunk, format.MaxChunkFileSize(v.mostBlocks()))
	defer out.abandonUnlessClosed()
	encoder := format.NewChunkEncoder(out.File, v.first, l.st.Compression == "zstd")
	encoded := getBuffer(min(len(v.sources), sendBlocks) * format.FrameSize)
	defer encoded.put()

	for from := 0; from < len(v.sources); from += gatherBlocks {
		err := l.eachRun(ctx, v, from, min(from+gatherBlocks, len(v.sources)), progress, func(first uint64, data []byte) error {
			if data == nil {
				encoded.p = encoder.AppendLost(encoded.p[:0], first)
			} else {
				encoded.p = encoder.Append(encoded.p[:0], first, data)
			}
			return out.write(ctx, encoded.p)
		})
		if err != nil {
			return entry, err
		}
	}
	if encoded.p, entry = encoder.Finish(encoded.p[:0]); entry.File == 0 {
		return entry, nil
	}
	if err := out.write(ctx, encoded.p); err != nil {
		return entry, err
	}
	return entry, out.close(ctx)
}

// eachRun passes on the data of sources [from, to) in order: runs of up to sendBlocks, and nil for a lost block.
// Blocks that are nowhere come as zeros or not at all.
func (l *LUN) eachRun(ctx context.Context, v *view, from, to int, progress func(int64), emit func(uint64, []byte) error) error {
	var fetched []byte
	if slices.ContainsFunc(v.sources[from:to], func(s source) bool { return s.file != 0 }) {
		buf := getBuffer((to - from) * BlockSize)
		defer buf.put()
		if err := l.fetch(ctx, v, from, to, buf.p); err != nil {
			return err
		}
		fetched = buf.p
	}
	for i := from; i < to; {
		src, n := v.sources[i], 1
		for i+n < to && n < sendBlocks && src.continuedBy(v.sources[i+n], n) {
			n++
		}
		var err error
		switch block := v.first + uint64(i); {
		case src.kind == lost:
			err = emit(block, nil)
		case src.kind == inRing:
			err = emit(block, l.stage.ring.Bytes(int(src.at), n*BlockSize))
		case fetched != nil:
			err = emit(block, fetched[(i-from)*BlockSize:][:n*BlockSize])
		}
		if err != nil {
			return err
		}
		progress(int64(n) * BlockSize)
		i += n
	}
	return nil
}

// continuedBy reports whether the block n places on lies right after this one's run in memory.
func (s source) continuedBy(next source, n int) bool {
	if s.kind == inRing || next.kind == inRing {
		return s.kind == next.kind && next.at == s.at+uint32(n)*BlockSize
	}
	return s.kind != lost && next.kind != lost
}

// mostBlocks returns a bound on the blocks that a view's file will have.
func (v *view) mostBlocks() int {
	var newer, older int
	for _, src := range v.sources {
		if src.kind == inChunk {
			older++
		} else if src.kind != nowhere {
			newer++
		}
	}
	if older > 0 && v.entries[0].Directory == 0 {
		older = min(older, int(v.entries[0].Blocks))
	}
	return newer + older
}
