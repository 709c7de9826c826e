package nasstore

import (
	"fmt"
	"os"
	"os/exec"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// withPrivateMounts runs the calling test in a process of its own, whose mounts end with it.
func withPrivateMounts(t *testing.T, test func()) {
	const inside = "NASSTORE_TEST_PRIVATE_MOUNTS"
	if os.Getenv(inside) != "" {
		test()
		return
	}
	cmd := exec.Command(os.Args[0], "-test.run=^"+t.Name()+"$", "-test.timeout=3m")
	cmd.Env = append(os.Environ(), inside+"=1")
	cmd.SysProcAttr = &syscall.SysProcAttr{Unshareflags: unix.CLONE_NEWNS}
	if os.Getuid() != 0 {
		cmd.SysProcAttr.Cloneflags = unix.CLONE_NEWUSER
		cmd.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}}
		cmd.SysProcAttr.GidMappings = []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}}
	}
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
}

func TestAFullFileSystemStillKeepsRemovesAndDrops(t *testing.T) {
	withPrivateMounts(t, func() {
		for _, limit := range []string{"size=256k", "nr_inodes=24"} {
			ctx, path, v := t.Context(), t.TempDir(), none.Next(1)
			must(t, unix.Mount("small", path, "tmpfs", 0, limit))
			t.Cleanup(func() { must(t, unix.Unmount(path, unix.MNT_DETACH)) })
			d := openDir(t, path, Options{})
			must(t, d.Swap(ctx, "k", none, v, []byte("one")))
			var names []string
			var err error
			for err == nil {
				names = append(names, fmt.Sprint(len(names)))
				err = storetest.Put(ctx, d, names[len(names)-1], make([]byte, 8192))
			}
			want(t, err, store.ErrFull)
			want(t, d.Swap(ctx, "k", v, v.Next(2), []byte("two")), store.ErrFull)
			kept := v.Keep(2)
			must(t, d.Swap(ctx, "k", v, kept, nil))
			must(t, d.Touch(ctx, "k", kept))
			must(t, d.RemoveIf(ctx, "k", kept, names))
			must(t, storetest.Put(ctx, d, "again", make([]byte, 8192)))
			must(t, d.Drop(ctx, "k", kept))
		}
	})
}

func TestAStoreInUseCanBeUnmountedAndMountedAgain(t *testing.T) {
	withPrivateMounts(t, func() {
		ctx, filer, path := t.Context(), t.TempDir(), t.TempDir()
		must(t, unix.Mount(filer, path, "", unix.MS_BIND, ""))
		d := openDir(t, path, patient)
		must(t, d.Mkdir(ctx, "a"))
		must(t, unix.Unmount(path, 0)) // which a descriptor that was kept would prevent
		wantUnwell(t, d.Mkdir(ctx, "b"))
		wantEntries(t, path)
		must(t, unix.Mount(filer, path, "", unix.MS_BIND, ""))
		must(t, d.Mkdir(ctx, "c"))
		must(t, unix.Unmount(path, 0))
		wantEntries(t, filer, "a", "c")
	})
}

// hang covers a directory with a file system whose server never answers, until the returned function is called.
func hang(t *testing.T, path string) (cure func()) {
	device, err := unix.Open("/dev/fuse", unix.O_RDWR|unix.O_CLOEXEC, 0)
	must(t, err)
	must(t, unix.Mount("hung", path, "fuse", 0, fmt.Sprintf("fd=%d,rootmode=40000,user_id=0,group_id=0", device)))
	return func() {
		must(t, unix.Close(device))
		must(t, unix.Unmount(path, unix.MNT_DETACH))
	}
}

func TestCallsOnAHungMountEnd(t *testing.T) {
	withPrivateMounts(t, func() {
		ctx, path, v := t.Context(), t.TempDir(), none.Next(1)
		d := openDir(t, path, Options{})
		must(t, d.Swap(ctx, "k", none, v, []byte("one")))
		hasty := openDir(t, path, Options{})
		hasty.timeout = 20 * time.Millisecond
		recovered := hang(t, path)
		done := make(chan error)
		for range 2 * maxCalls {
			go func() { done <- hasty.Holds(ctx, "k", v) }()
		}
		for range 2 * maxCalls {
			want(t, <-done, errHung)
		}
		want(t, storetest.Put(ctx, hasty, "f", nil), errHung)
		want(t, hasty.ReadAt(ctx, "f", make([]byte, 1), 0, nil), errHung)
		_, err := OpenDir(ctx, path, Options{Create: true, Timeout: hasty.timeout})
		want(t, err, errHung)
		recovered()
		must(t, d.Holds(ctx, "k", v))
	})
}

func TestAnArrayGoesOnPastAHungMount(t *testing.T) {
	withPrivateMounts(t, func() {
		ctx, paths, v := t.Context(), threeDirs(t), none.Next(1)
		must(t, openArray(t, paths, patient).Swap(ctx, "k", none, v, []byte("one")))
		defer hang(t, paths[0])()
		a := openArray(t, paths, Options{})
		must(t, a.Swap(ctx, "k", v, v.Keep(2), nil))
		for _, name := range []string{"a", "b", "c", "d"} {
			must(t, storetest.Put(ctx, a, name, []byte(name)))
			storetest.WantFile(t, a, name, []byte(name))
		}
	})
}
