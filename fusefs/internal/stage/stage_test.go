package stage

import (
	"bytes"
	"context"
	"errors"
	"os"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

type memory []byte

func (m memory) ReadAt(_ context.Context, p []byte, off int64) (int, error) {
	return bytes.NewReader(m).ReadAt(p, off)
}

func TestAgreesWithASlice(t *testing.T) {
	const span = 6 * blockSize
	r, ctx, area := testseed.Rand(t), t.Context(), &Area{Dir: t.TempDir(), Limit: 2 * span}
	position := func() int { return max(r.IntN(6)*blockSize+[]int{-1, 0, 1, r.IntN(blockSize)}[r.IntN(4)], 0) }
	for range 50 {
		source := memory(bytes.Repeat([]byte("original."), span)[:position()])
		want := bytes.Clone(source)
		grow := func(size int) { want = append(want, make([]byte, max(size-len(want), 0))...) }
		f, err := area.New(source, int64(len(source)))
		for step := byte(1); step < 12 && err == nil; step++ {
			switch off := position(); r.IntN(6) {
			case 0, 1:
				grow(off)
				want, err = want[:off], f.Truncate(int64(off))
			case 2:
				err = f.Absorb(ctx)
				clear(source)
			default:
				p := bytes.Repeat([]byte{step}, 1+position()/(1+r.IntN(4)))
				grow(off + len(p))
				copy(want[off:], p)
				err = f.WriteAt(ctx, p, int64(off))
			}
			var got []byte
			err = errors.Join(err, f.CopyTo(ctx, func(_ context.Context, p []byte) error {
				got = append(got, p...)
				return nil
			}))
			if !bytes.Equal(got, want) {
				t.Fatalf("step %d: the %d bytes differ from the %d wanted: %v", step, len(got), len(want), err)
			}
		}
		if err != nil {
			t.Fatal(err)
		}
		f.Close()
	}
	if files, _ := os.ReadDir(area.Dir); area.used.Load() != 0 || len(files) != 0 {
		t.Errorf("%d bytes and %d files are left", area.used.Load(), len(files))
	}
}

func TestFilesShareTheLimit(t *testing.T) {
	area := &Area{Dir: t.TempDir(), Limit: 3 * blockSize}
	for _, want := range []error{nil, syscall.ENOSPC} {
		f, err := area.New(nil, 0)
		if err != nil {
			t.Fatal(err)
		}
		defer f.Close()
		if err := f.WriteAt(t.Context(), make([]byte, 2*blockSize), 0); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
}
