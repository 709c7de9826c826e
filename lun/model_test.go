package lun

import (
	"fmt"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// Random requests of any alignment agree with a byte array, through merges and reopenings.
func TestAgreesWithAByteArray(t *testing.T) {
	seed := testseed.Get(t)
	for _, c := range []struct {
		chunk, size int64
		steps       int
	}{{4 * kib, 2*mib + sector, 600}, {mib, 9*mib + sector, 600}, {DefaultChunkSize, 36 * mib, 150}} {
		for _, logSize := range []int64{8 * mib, NoLog} {
			t.Run(fmt.Sprintf("chunk %d log %d", c.chunk, logSize), func(t *testing.T) {
				steps := c.steps
				if logSize == NoLog {
					steps /= 3
				}
				withSeededRig(t, seed, func(r *rig) {
					r.tuning = budget.Usual
					r.tuning.Reserve = mib
					runModel(r, Spec{Size: c.size, ChunkSize: c.chunk}, Options{LogSize: logSize}, steps)
				})
			})
		}
	}
	t.Run("compressed", func(t *testing.T) {
		withSeededRig(t, seed, func(r *rig) {
			runModel(r, Spec{Size: 2 * mib, ChunkSize: 64 * kib, Compression: "zstd"}, Options{}, 1000)
		})
	})
}

func runModel(r *rig, spec Spec, opt Options, steps int) {
	want := make([]byte, spec.Size)
	g := r.gatewayOn(r.machine(), 32*mib)
	l := g.create(spec, opt)
	span := func() (off int64, p []byte) {
		limit := []int64{600, 5 * BlockSize, 100 * kib, max(2*spec.ChunkSize, 200*kib)}[r.rng.IntN(4)]
		align := []int64{1, sector, BlockSize, BlockSize}[r.rng.IntN(4)]
		off = r.rng.Int64N(spec.Size) / align * align
		return off, want[off:min(spec.Size, off+(r.rng.Int64N(limit)/align+1)*align)]
	}
	for range steps {
		off, p := span()
		switch n := r.rng.IntN(100); {
		case n < 45:
			copy(p, r.noise(len(p)))
			if n < 15 { // something for the compressor, and holes
				for i := range p {
					p[i] &= byte(i>>13) & 3
				}
			}
			if !l.TryWriteAt(p, off) {
				r.ok(l.WriteAt(ctx, p, off))
			}
		case n < 55:
			clear(p)
			r.ok(l.Unmap(ctx, off, int64(len(p))))
		case n < 85:
			r.expect(l, off, p)
			checkExtent(r, l, want, off)
		case n < 92:
			r.ok(l.Flush(ctx))
		case n < 96:
			time.Sleep(time.Duration(r.rng.IntN(4000)) * time.Millisecond)
		case n < 97:
			r.ok(l.Compact(ctx))
		case n < 98:
			r.ok(l.Close(ctx))
			l = g.open("a", opt)
		case n < 99:
			g = g.restart()
			l = g.open("a", opt)
		default:
			r.ok(l.Flush(ctx))
			g.kill()
			g.machine.burn()
			g = r.gatewayOn(g.machine, 32*mib)
			l = g.open("a", opt)
		}
	}
	r.expect(l, 0, want)
	r.ok(l.Close(ctx))
	report, err := g.Check(ctx, CheckOptions{ReadData: true})
	if r.ok(err); !report.Healthy() {
		r.Fatalf("check found %+v", report)
	}
}

func checkExtent(r *rig, l *LUN, want []byte, off int64) {
	n, mapped, err := l.Extent(ctx, off, l.Size())
	if r.ok(err); n <= 0 || off+n > l.Size() {
		r.Fatalf("an extent of %d bytes at %d", n, off)
	}
	if !mapped && !format.IsZero(want[off:off+n]) {
		r.Fatalf("the %d bytes at %d hold data, but are said to be unmapped", n, off)
	}
}
