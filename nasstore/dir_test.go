package nasstore

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

var (
	must, want = storetest.Must, storetest.Want
	none       store.Version
)

func openDir(t *testing.T, path string, opt Options) *Dir {
	t.Helper()
	d, err := OpenDir(t.Context(), path, opt)
	must(t, err)
	t.Cleanup(func() { must(t, d.Close()) })
	return d
}

// wantUnwell demands an error that says nothing about what is stored.
func wantUnwell(t *testing.T, err error) {
	t.Helper()
	for _, verdict := range []error{nil, fs.ErrNotExist, fs.ErrExist, store.ErrConflict, store.ErrDamaged, unix.ESTALE} {
		if errors.Is(err, verdict) {
			t.Fatalf("got %v, want the store to be unwell", err)
		}
	}
}

func TestDirSuite(t *testing.T) {
	storetest.Store(t, func(t *testing.T) func() store.Store {
		path := t.TempDir()
		return func() store.Store { return openDir(t, path, Options{}) }
	})
}

func TestTreeSuite(t *testing.T) {
	storetest.Tree(t, func(t *testing.T) func() store.Tree {
		path := t.TempDir()
		return func() store.Tree { return openDir(t, path, Options{}) }
	})
}

func TestOpenDirRefusesBadInput(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "a", "b")
	_, err := OpenDir(ctx, path, Options{})
	want(t, err, fs.ErrNotExist)
	_, err = OpenDir(ctx, path, Options{Create: true, Replicas: 2})
	want(t, err, fs.ErrInvalid)
	d := openDir(t, path, Options{Create: true})
	must(t, storetest.Put(ctx, d, "f", nil))
	_, err = OpenDir(ctx, path+"/f", Options{Create: true})
	want(t, err, fs.ErrInvalid)
	want(t, storetest.Put(ctx, d, "../outside", nil), fs.ErrInvalid)
	want(t, d.Rename(ctx, "f", "../outside"), fs.ErrInvalid)
	want(t, d.Remove(ctx, ""), fs.ErrInvalid)
}

func TestAVanishedRootIsNeitherEmptyNorRemade(t *testing.T) {
	ctx, path := t.Context(), filepath.Join(t.TempDir(), "store")
	d, v := openDir(t, path, Options{Create: true}), none.Next(1)
	must(t, d.Swap(ctx, "k", none, v, nil))
	must(t, os.Rename(path, path+".away"))
	for _, mountPoint := range []bool{false, true} {
		if mountPoint {
			must(t, os.Mkdir(path, 0o700))
		}
		wantUnwell(t, storetest.Put(ctx, d, "d/f", nil))
		wantUnwell(t, d.Holds(ctx, "k", v))
		wantUnwell(t, d.Remove(ctx, "f"))
		wantUnwell(t, d.ReadAt(ctx, "f", nil, 0, nil))
		_, err := d.List(ctx, "")
		wantUnwell(t, err)
	}
	must(t, os.Remove(path)) // which shows that it is empty
	must(t, os.Rename(path+".away", path))
	must(t, d.Holds(ctx, "k", v))
}

func TestRemovingADirectoryFollowsNoLink(t *testing.T) {
	ctx, path, outside := t.Context(), t.TempDir(), t.TempDir()
	d := openDir(t, path, Options{})
	must(t, storetest.Put(ctx, d, "d/e/f", nil))
	must(t, os.WriteFile(outside+"/kept", nil, 0o600))
	must(t, os.Symlink(outside, path+"/d/e/link"))
	must(t, d.Remove(ctx, "d"))
	wantEntries(t, path)
	wantEntries(t, outside, "kept")
}

func TestErrnosAreTranslated(t *testing.T) {
	m := &mount{}
	want(t, m.describe("write", "f", &fs.PathError{Err: unix.EDQUOT}), store.ErrFull)
	wantUnwell(t, m.describe("read", "f", &fs.PathError{Err: unix.ESTALE}))
}

func TestCachedDescriptorsAreBoundedAndExpire(t *testing.T) {
	ctx, path := t.Context(), t.TempDir()
	d := openDir(t, path, Options{})
	must(t, storetest.Put(ctx, d, "f", []byte("x")))
	storetest.WantFile(t, d, "f", []byte("x"))
	must(t, os.Remove(path+"/f"))
	for end := time.Now().Add(time.Minute); d.ReadAt(ctx, "f", make([]byte, 1), 0, nil) == nil; time.Sleep(50 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("a removed file is still read")
		}
	}
	for i := range 2 * maxDescriptors {
		f, err := os.Open(path)
		must(t, err)
		d.readers.keep(string(rune('a'+i)), f)
	}
	d.readers.mu.Lock()
	defer d.readers.mu.Unlock()
	if len(d.readers.files) > maxDescriptors {
		t.Fatalf("%d descriptors are open", len(d.readers.files))
	}
}
