package reader

import (
	"bytes"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/health"
	"github.com/hdfslun/hdfslun/lun/internal/parttest"
)

func TestReadHasThreeOutcomes(t *testing.T) {
	for name, c := range map[string]struct {
		harm func(*parttest.Bench, string)
		want extents.Kind
	}{
		"sound":     {func(*parttest.Bench, string) {}, extents.InChunk},
		"flipped":   {func(b *parttest.Bench, name string) { b.OK(b.Servers.FlipBit(name, 8*7*format.FrameSize)) }, extents.Damaged},
		"cut short": {func(b *parttest.Bench, name string) { b.OK(b.Servers.Truncate(name, 7*format.FrameSize+1)) }, extents.Unreadable},
		"absent":    {func(b *parttest.Bench, name string) { b.OK(b.Servers.Delete(name)) }, extents.Unreachable},
		"silent": {func(b *parttest.Bench, name string) {
			b.Servers.SetHook(func(op memstore.Op) (fate memstore.Fate) {
				if op.Name == name {
					fate = memstore.Hang
				}
				return fate
			})
		}, extents.Unreachable},
	} {
		t.Run(name, func(t *testing.T) {
			parttest.Run(t, func(b *parttest.Bench) {
				data, got := parttest.Blocks(8, 1), parttest.Blocks(8, 2)
				c.harm(b, b.StoreChunk(1, 0, data).Name())
				f, v := Fetcher{Link: b.Link, Shape: b.Map.Shape, Failures: new(health.Files)}.Hurried(), b.Capture(0)
				b.OK(f.Fetch(b.Context(), v, 0, 8, got))
				for i, src := range v.Sources {
					want, wantData := extents.InChunk, data[:blockSize]
					if (i == 7 || c.want == extents.Unreachable) && c.want.Failed() {
						want, wantData = c.want, make([]byte, blockSize)
					}
					if src.Kind != want || !bytes.Equal(got[i*blockSize:][:blockSize], wantData) {
						b.Errorf("block %d is of kind %d, not %d, or has wrong data", i, src.Kind, want)
					}
				}
				if out := f.Failures.Unreachable(); (len(out) > 0) != (c.want == extents.Unreachable) {
					b.Errorf("these are out of reach: %v", out)
				}
			})
		})
	}
}

func TestSickStoreIsNoFilesFault(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		b.StoreChunk(1, 0, parttest.Blocks(8, 1))
		f, v := Fetcher{Link: b.Link, Shape: b.Map.Shape, Failures: new(health.Files)}.Hurried(), b.Capture(0)
		b.Client.CutOff()
		time.AfterFunc(time.Hour, b.Client.Reconnect)
		if b.OK(f.Fetch(b.Life.Ctx, v, 0, 8, parttest.Blocks(8, 0))); v.Sources[0].Kind.Failed() || f.Failures.Any() {
			b.Fatalf("%+v", v.Sources)
		}
	})
}
