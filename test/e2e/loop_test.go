package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

// loopDevice attaches a file until the test ends, or detachLoop.
func loopDevice(t testing.TB, path string) string {
	t.Helper()
	device := strings.TrimSpace(tool(t, "losetup", "--find", "--show", path))
	// While it is held open the device cannot pass to anyone else, and the kernel detaches it at the last close.
	holder, err := os.Open(device)
	must(t, err)
	tool(t, "losetup", "--detach", device)
	loopHolders.Store(device, holder)
	t.Cleanup(func() { holder.Close() })
	return device
}

var loopHolders sync.Map

func detachLoop(device string) {
	if holder, ok := loopHolders.LoadAndDelete(device); ok {
		holder.(*os.File).Close()
	}
}

// mountPoint returns a directory that is unmounted when the test ends.
func mountPoint(t testing.TB) string {
	dir := t.TempDir()
	t.Cleanup(func() { _ = unix.Unmount(dir, unix.MNT_DETACH) })
	return dir
}

// unmount waits while dir is busy: a child that another test has forked holds this one's files until its exec.
func unmount(t testing.TB, dir string) {
	t.Helper()
	var err error
	eventually(t, dir+" is no longer busy", func() bool {
		err = unix.Unmount(dir, 0)
		return !errors.Is(err, unix.EBUSY)
	})
	must(t, err)
}

func TestExt4OnALoopDeviceGivesSpaceBack(t *testing.T) {
	t.Parallel()
	binary(t)
	files, mounted := mountPoint(t), mountPoint(t)
	cluster := hdfstest.Shared(t)
	dir := cluster.TempDir(t)
	cluster.SetQuota(t, dir, 10<<30) // so that the free space is this test's alone
	g := newGateway(t, cluster.URL+dir, "--lun", "disk:2G", "--mount", files).start()
	device := loopDevice(t, filepath.Join(files, "disk"))
	tool(t, "mkfs.ext4", "-q", "-L", "through-fuse", device)
	must(t, unix.Mount(device, mounted, "ext4", 0, ""))
	g.run("lun", "delete", "disk", "--yes").fails(4, "loop device")

	must(t, writeSynced(filepath.Join(mounted, "kept"), noise(1, mib)))
	must(t, writeSynced(filepath.Join(mounted, "large"), noise(2, 160*mib)))
	before := g.status().Store.Free
	must(t, os.Remove(filepath.Join(mounted, "large")))
	tool(t, "sync", "--file-system", mounted)
	tool(t, "fstrim", mounted)
	eventually(t, "the space is back in HDFS", func() bool { return g.status().Store.Free > before+120*mib })

	unmount(t, mounted)
	detachLoop(device)
	contains(t, string(read(t, g.dial("disk"), 1024, 1024)), "through-fuse") // the file and iSCSI agree
	g.run("lun", "create", "late:1M").ok()
	must(t, unix.Access(filepath.Join(files, "late"), unix.F_OK))
	g.stop()
	if entries, err := os.ReadDir(files); err != nil || len(entries) > 0 {
		t.Fatalf("after SIGTERM the mount point has %v, %v", entries, err)
	}

	g.start()
	tool(t, "e2fsck", "-fn", filepath.Join(files, "disk"))
	if tool(t, "debugfs", "-R", "cat kept", filepath.Join(files, "disk")) != string(noise(1, mib)) {
		t.Error("the file that was kept has changed")
	}
	g.stop()
}

func writeSynced(path string, data []byte) error {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	_, err = file.Write(data)
	return errors.Join(err, file.Sync(), file.Close())
}

// TestKillsUnderExt4 kills the daemon HDFSLUN_SOAK_KILLS times, and every other time loses its state directory too.
func TestKillsUnderExt4(t *testing.T) {
	t.Parallel()
	binary(t)
	kills := 4
	if text := os.Getenv("HDFSLUN_SOAK_KILLS"); text != "" {
		var err error
		kills, err = strconv.Atoi(text)
		must(t, err)
	}
	random, files, mounted := testseed.Rand(t), mountPoint(t), mountPoint(t)
	g := newGateway(t, hdfsStore(t, hdfstest.Shared(t)), "--lun", "disk:512M", "--chunk-size", "1M", "--log-size", "32M", "--mount", files).start()
	disk := filepath.Join(files, "disk")
	tool(t, "mkfs.ext4", "-q", disk)

	work := &fileWork{dir: mounted}
	for round := range kills + 1 {
		device := loopDevice(t, disk)
		must(t, unix.Mount(device, mounted, "ext4", 0, "")) // replays the journal
		work.verify(t)
		unmount(t, mounted)
		tool(t, "e2fsck", "-fn", device)
		if round == kills {
			detachLoop(device)
			break
		}

		must(t, unix.Mount(device, mounted, "ext4", 0, ""))
		work.runUntil(t, func() {
			time.Sleep(time.Duration(random.IntN(500)) * time.Millisecond)
			work.killing.Store(true)
			g.kill()
		})
		unmount(t, mounted)
		detachLoop(device)
		if round%2 == 0 {
			g.start()
		} else {
			g.burn()
			g.start("--takeover")
		}
	}
	t.Logf("%d kills, %d synced files", kills, work.synced.Load())
	g.run("check", "--read-data").ok()
	g.stop()
}

// fileWork replaces files the careful way: write, fsync, rename, fsync of the directory.
type fileWork struct {
	dir     string
	synced  atomic.Int64
	killing atomic.Bool
	// For each worker's files, the newest version that was begun, and that is known to be durable.
	begun, durable [4][16]int
}

func (w *fileWork) path(worker, slot int) string {
	return filepath.Join(w.dir, fmt.Sprintf("%d-%d", worker, slot))
}

func fileContent(worker, slot, version int) []byte {
	return fmt.Appendf(nil, "%d %d %d %s", version, worker, slot, noise(byte(version), (version*7919+slot)%(1<<(10+2*worker+slot%4))))
}

// runUntil works until crash has returned, and the errors that follow have ended the workers.
func (w *fileWork) runUntil(t *testing.T, crash func()) {
	var workers sync.WaitGroup
	var failed atomic.Pointer[error]
	goal := w.synced.Load() + 20
	w.killing.Store(false)
	for worker := range w.begun {
		workers.Go(func() {
			for slot := 0; ; slot = (slot + 1) % len(w.begun[worker]) {
				if err := w.replace(worker, slot); err != nil {
					failed.Store(&err)
					return
				}
			}
		})
	}
	eventually(t, "files are synced", func() bool { return w.synced.Load() >= goal || failed.Load() != nil })
	early := failed.Load()
	crash()
	workers.Wait()
	if early != nil {
		t.Fatalf("before the kill: %v", *early)
	}
}

func (w *fileWork) replace(worker, slot int) error {
	w.begun[worker][slot]++
	version, path := w.begun[worker][slot], w.path(worker, slot)
	if err := writeSynced(path+".new", fileContent(worker, slot, version)); err != nil {
		return err
	}
	if err := os.Rename(path+".new", path); err != nil {
		return err
	}
	dir, err := os.Open(w.dir)
	if err != nil {
		return err
	}
	if err := errors.Join(dir.Sync(), dir.Close()); err != nil {
		return err
	}
	// Once its disk has failed, ext4 may answer a directory's fsync with success: the commit that had the rename is
	// over, and none is left to wait for. So only an answer from before the kill is a promise.
	if w.killing.Load() {
		return nil
	}
	w.durable[worker][slot] = version
	w.synced.Add(1)
	return nil
}

func (w *fileWork) verify(t *testing.T) {
	t.Helper()
	for worker := range w.begun {
		for slot, oldest := range w.durable[worker] {
			content, err := os.ReadFile(w.path(worker, slot))
			if oldest == 0 && errors.Is(err, os.ErrNotExist) {
				continue
			}
			must(t, err)
			number, _, _ := bytes.Cut(content, []byte(" "))
			version, _ := strconv.Atoi(string(number))
			if version < oldest || version > w.begun[worker][slot] || !bytes.Equal(content, fileContent(worker, slot, version)) {
				t.Fatalf("%s has version %d in %d bytes; version %d was synced", w.path(worker, slot), version, len(content), oldest)
			}
		}
	}
}
