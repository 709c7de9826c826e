package storetest

import (
	"bytes"
	"context"
	"fmt"
	"io/fs"
	"slices"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/store"
)

var fileCases = []testCase[store.Files]{
	{"FilesOfAnySizeReadBack", filesReadBack},
	{"CreateIsExclusiveAndMakesParentsOnlyIfAsked", createIsExclusive},
	{"MissingAndShortFilesAreToldApart", missingAndShort},
	{"TheCallerJudgesTheBytes", callerJudges},
	{"SyncedBytesAreReadableAndOutliveTheWriter", syncedBytesStay},
	{"ConcurrentReadsAgree", concurrentReads},
	{"ListRemoveAndPrune", listRemovePrune},
	{"SpaceIsPlausible", spaceIsPlausible},
	{"AnEndedContextEndsTheCall", endedContext},
}

func filesReadBack(t *testing.T, a, b store.Files) {
	for i, size := range []int{0, 1, 511, 4096, 2<<20 + 77} {
		name, data := fmt.Sprintf("d/e/f %d", i), Pattern(byte(i), size)
		Must(t, Put(t.Context(), a, name, data))
		WantFile(t, b, name, data)
	}
}

func createIsExclusive(t *testing.T, a, b store.Files) {
	ctx := t.Context()
	_, err := a.Create(ctx, "d/f", store.CreateOptions{MaxSize: 1})
	Want(t, err, fs.ErrNotExist)
	Must(t, Put(ctx, a, "d/f", []byte("first")))
	Want(t, Put(ctx, b, "d/f", []byte("second")), fs.ErrExist)
	WantFile(t, b, "d/f", []byte("first"))
	w, err := b.Create(ctx, "d/g", store.CreateOptions{MaxSize: 1})
	Must(t, err)
	Must(t, w.Close(ctx))
}

func missingAndShort(t *testing.T, a, b store.Files) {
	ctx, p := t.Context(), make([]byte, 10)
	Must(t, Put(ctx, a, "d/f", Pattern(1, 100)))
	for _, name := range []string{"d/none", "none/f"} {
		Want(t, b.ReadAt(ctx, name, p, 0, nil), fs.ErrNotExist)
		_, err := b.Length(ctx, name)
		Want(t, err, fs.ErrNotExist)
		_, err = b.List(ctx, name)
		Want(t, err, fs.ErrNotExist)
	}
	Must(t, b.ReadAt(ctx, "d/f", p, 90, nil))
	Want(t, b.ReadAt(ctx, "d/f", p, 91, nil), store.ErrDamaged)
	Want(t, b.ReadAt(ctx, "d/f", p, 5000, nil), store.ErrDamaged)
}

func callerJudges(t *testing.T, a, b store.Files) {
	ctx, data, p := t.Context(), Pattern(1, 9000), make([]byte, 1000)
	Must(t, Put(ctx, a, "f", data))
	Must(t, b.ReadAt(ctx, "f", p, 700, func(p []byte) bool { return bytes.Equal(p, data[700:1700]) }))
	Want(t, b.ReadAt(ctx, "f", p, 3, func([]byte) bool { return false }), store.ErrDamaged)
	if !bytes.Equal(p, data[3:1003]) {
		t.Fatal("the rejected bytes were not returned")
	}
}

func syncedBytesStay(t *testing.T, a, b store.Files) {
	const piece = 1536
	ctx, data := t.Context(), Pattern(1, 8*piece)
	w, err := a.Create(ctx, "log", store.CreateOptions{MaxSize: 1 << 20})
	Must(t, err)
	defer w.Abort()
	for end := 4 * piece; end <= len(data); end += 4 * piece {
		var waits errgroup.Group
		for part := range slices.Chunk(data[end-4*piece:end], piece) {
			scratch := slices.Clone(part)
			Must(t, w.Write(ctx, scratch))
			clear(scratch)
			wait := w.Sync(ctx)
			waits.Go(func() error { return wait(ctx) })
		}
		Must(t, waits.Wait())
		WantFile(t, b, "log", data[:end])
	}
	w.Abort()
	WantFile(t, b, "log", data)
	Must(t, b.Release(ctx, "log"))
	Must(t, Put(ctx, a, "closed", data))
	Must(t, b.Release(ctx, "closed"))
	WantFile(t, b, "closed", data)
}

func concurrentReads(t *testing.T, a, b store.Files) {
	data := Pattern(1, 1<<20)
	Must(t, Put(t.Context(), a, "f", data))
	var readers errgroup.Group
	for i := range 32 {
		readers.Go(func() error {
			p, off := make([]byte, 1+i*7001), i*20011
			if err := b.ReadAt(t.Context(), "f", p, int64(off), nil); err != nil || bytes.Equal(p, data[off:off+len(p)]) {
				return err
			}
			return fmt.Errorf("wrong bytes at %d", off)
		})
	}
	Must(t, readers.Wait())
}

func wantTree(t *testing.T, files store.Files, want ...string) {
	t.Helper()
	if got := Walk(t, files, ""); !slices.Equal(got, want) {
		t.Fatalf("the store holds %q, want %q", got, want)
	}
}

func listRemovePrune(t *testing.T, a, b store.Files) {
	ctx := t.Context()
	for _, name := range []string{"d/z", "d/a", "d/m/x", "e/y"} {
		Must(t, Put(ctx, a, name, []byte("12345")))
	}
	entries, err := b.List(ctx, "d")
	Must(t, err)
	if len(entries) != 3 || entries[0].Size != 5 || entries[0].ModTime.IsZero() {
		t.Fatalf("listed %v", entries)
	}
	Must(t, b.Prune(ctx, "d"))
	Must(t, b.Prune(ctx, "none"))
	Must(t, b.Remove(ctx, "none/none"))
	wantTree(t, b, "d", "d/a", "d/m", "d/m/x", "d/z", "e", "e/y")
	WantFile(t, b, "d/m/x", []byte("12345"))
	Must(t, b.Remove(ctx, "d"))
	Want(t, b.ReadAt(ctx, "d/m/x", make([]byte, 1), 0, nil), fs.ErrNotExist)
	Must(t, b.Remove(ctx, "e/y"))
	wantTree(t, a, "e")
	Must(t, b.Prune(ctx, "e"))
	wantTree(t, a)
}

func spaceIsPlausible(t *testing.T, a, _ store.Files) {
	space, err := a.Space(t.Context())
	Must(t, err)
	if space.Free <= 0 || space.Free > space.Total {
		t.Fatalf("space is %+v", space)
	}
}

func endedContext(t *testing.T, a, _ store.Files) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	Want(t, Put(ctx, a, "f", []byte("x")), context.Canceled)
}
