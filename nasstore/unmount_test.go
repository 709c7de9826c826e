package nasstore

import (
	"bytes"
	"context"
	"os"
	"runtime"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/nasstore/internal/array"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// unmount leaves an empty directory at path.
func unmount(t *testing.T, path string) {
	must(t, os.Rename(path, t.TempDir()+"/unmounted"))
	must(t, os.Mkdir(path, 0o700))
}

func wantEntries(t *testing.T, dir string, names ...string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	must(t, err)
	if !slices.EqualFunc(entries, names, func(e os.DirEntry, name string) bool { return e.Name() == name }) {
		t.Fatalf("%s holds %v, want %q", dir, entries, names)
	}
}

// interrupt runs a change, and runs between after the change has checked its directory and before it alters anything.
// That is where it evicts descriptors, so the lock of the cache holds it there.
func interrupt(t *testing.T, m *mount, change func() error, between func()) error {
	done, stacks := make(chan error, 1), make([]byte, 1<<20)
	func() {
		m.readers.mu.Lock()
		defer m.readers.mu.Unlock()
		go func() { done <- change() }()
		held := func(stack []byte) bool {
			return bytes.Contains(stack, []byte("[sync.Mutex.Lock")) && bytes.Contains(stack, []byte("(*descriptors).evict")) &&
				bytes.Contains(stack, []byte("nasstore.bounded"))
		}
		for !slices.ContainsFunc(bytes.Split(stacks[:runtime.Stack(stacks, true)], []byte("\n\n")), held) {
			select {
			case err := <-done:
				t.Fatalf("the change was not held up, and ended with %v", err)
			case <-time.After(time.Millisecond):
			}
		}
		between()
	}()
	return <-done
}

func TestADirectoryThatGoesDuringAChangeTakesTheChangeAlong(t *testing.T) {
	ctx := t.Context()
	for name, change := range map[string]func(*Dir) error{
		"Create": func(d *Dir) error { return storetest.Put(ctx, d, "new/f", nil) },
		"Rename": func(d *Dir) error { return d.Rename(ctx, "old", "new") },
		"Remove": func(d *Dir) error { return d.Remove(ctx, "old") },
	} {
		t.Run(name, func(t *testing.T) {
			path := t.TempDir()
			d := openDir(t, path, patient)
			must(t, storetest.Put(ctx, d, "old/f", nil))
			must(t, interrupt(t, d.mount, func() error { return change(d) }, func() {
				unmount(t, path)
				must(t, os.Mkdir(path+"/old", 0o700)) // not the store's
			}))
			wantEntries(t, path, "old")
		})
	}
}

func openMounts(t *testing.T, mounts []array.Mount) *Array {
	a, err := array.Open(t.Context(), mounts, array.Options(patient))
	must(t, err)
	t.Cleanup(func() { must(t, a.Close()) })
	return a
}

func TestAMemberThatGoesDuringAChangeLeavesItsMountPointEmpty(t *testing.T) {
	mounts, err := arrayMounts(t.TempDir(), t.TempDir())
	must(t, err)
	a, victim := openMounts(t, mounts), mounts[0]
	must(t, interrupt(t, victim.Tree.(*mount),
		func() error { return storetest.Put(t.Context(), a, "d/f", nil) },
		func() { unmount(t, victim.Path) }))
	wantEntries(t, victim.Path)
}

// afterRead calls a function after each read of a tree.
type afterRead struct {
	store.Tree
	then func()
}

func (a *afterRead) ReadAt(ctx context.Context, name string, p []byte, off int64, good func([]byte) bool) error {
	defer a.then()
	return a.Tree.ReadAt(ctx, name, p, off, good)
}

func TestARepairPutsNoMarkerIntoAMountPoint(t *testing.T) {
	mounts, err := arrayMounts(threeDirs(t)...)
	must(t, err)
	path, tree := mounts[0].Path, &afterRead{mounts[0].Tree, func() {}}
	mounts[0].Tree = tree
	a := openMounts(t, mounts)
	must(t, os.WriteFile(path+"/.tmp~0-marker", nil, 0o600)) // which makes a repair write the marker anew
	tree.then = sync.OnceFunc(func() { unmount(t, path) })
	report, err := a.Repair(t.Context(), RepairOptions{})
	must(t, err)
	wantEntries(t, path)
	if len(report.Problems) == 0 {
		t.Fatalf("the missing member is not reported: %+v", report)
	}
}
