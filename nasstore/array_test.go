package nasstore

import (
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// patient keeps a busy test machine from passing for a hung member.
var patient = Options{Create: true, Timeout: 4 * time.Minute}

func openArray(t *testing.T, paths []string, opt Options) *Array {
	t.Helper()
	a, err := OpenArray(t.Context(), paths, opt)
	must(t, err)
	t.Cleanup(func() { must(t, a.Close()) })
	return a
}

func threeDirs(t *testing.T) []string { return []string{t.TempDir(), t.TempDir(), t.TempDir()} }

func TestArraySuite(t *testing.T) {
	storetest.Store(t, func(t *testing.T) func() store.Store {
		paths := threeDirs(t)
		return func() store.Store {
			paths[0], paths[2] = paths[2], paths[0]
			return openArray(t, paths, patient)
		}
	})
}

func TestAnUnmountedMemberIsLeftAloneAndCanBeReplaced(t *testing.T) {
	ctx, paths, v := t.Context(), threeDirs(t), none.Next(1)
	a := openArray(t, paths, patient)
	_, err := OpenDir(ctx, paths[0], Options{})
	want(t, err, fs.ErrInvalid)
	must(t, os.Rename(paths[1], paths[1]+".away"))
	must(t, os.Mkdir(paths[1], 0o700))
	must(t, a.Swap(ctx, "k", none, v, []byte("one")))
	must(t, storetest.Put(ctx, a, "d/f", []byte("f")))
	if left, _ := filepath.Glob(paths[1] + "/*"); len(left) > 0 || !a.Health(ctx).Degraded() {
		t.Fatalf("the mount point holds %q, or is not reported", left)
	}
	_, err = ReplaceMember(ctx, paths, paths[1], patient)
	must(t, err)
	must(t, os.RemoveAll(paths[0]))
	b := openArray(t, paths, patient)
	storetest.WantRecord(t, b, "k", v, []byte("one"))
	storetest.WantFile(t, b, "d/f", []byte("f"))
}
