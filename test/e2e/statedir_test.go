package e2e

import (
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

// smallDisk returns a directory on a file system of its own, of the given size.
func smallDisk(t testing.TB, megabytes int) string {
	t.Helper()
	binary(t)
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, fmt.Sprintf("size=%dm", megabytes)))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return dir
}

// fillUp takes all the room that is left in dir, and returns the file that has it.
func fillUp(t testing.TB, dir string) string {
	t.Helper()
	file, err := os.Create(filepath.Join(dir, "ballast"))
	must(t, err)
	defer file.Close()
	for block := make([]byte, mib); err == nil; {
		_, err = file.Write(block)
	}
	return file.Name()
}

func TestStateDirectoryIsLockedAndMayHaveALongPath(t *testing.T) {
	t.Parallel()
	first := newGateway(t, dirStore(t))
	first.StateDir = filepath.Join(first.StateDir, strings.Repeat("long ", 40))
	first.start()

	second := newGateway(t, dirStore(t))
	second.StateDir = first.StateDir
	second.launch().wait().fails(4, fmt.Sprint(first.process.Pid), "--state-dir")
	if !first.status().Ready {
		t.Error("the second daemon disturbed the first")
	}
	first.run("lun", "list", "--store", second.Store).fails(2, first.Store)
}

func TestRootMakesNoFilesBehindTheBackOfAnotherUsersDaemon(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t)).start()
	must(t, os.Chown(g.StateDir, 1, 1))
	g.run("snapshot", "create", "disk0@through").ok()
	g.stop()
	g.run("snapshot", "create", "disk0@direct").fails(1, "sudo -u")
	g.run("lun", "create", "new:1G").fails(1, "sudo -u")
	contains(t, g.run("snapshot", "list", "disk0").ok(), "disk0@through")
}

func TestGarbledStateDirectoryLosesNoFlushedWrite(t *testing.T) {
	t.Parallel()
	random := testseed.Rand(t)
	g := newGateway(t, dirStore(t), "--lun", "disk:64M", "--chunk-size", "1M", "--takeover").start()
	work := newLoad(t, 16*mib)
	stale := t.TempDir() + "/copy"

	eachFile := func(harm func(path string, size int64) error) func() {
		return func() {
			files := tree(t, g.StateDir)
			for _, path := range slices.Sorted(maps.Keys(files)) {
				must(t, harm(path, files[path]))
			}
		}
	}
	for _, harm := range []func(){
		func() { tool(t, "cp", "-a", g.StateDir, stale) },
		eachFile(func(path string, size int64) error { return os.Truncate(path, size/3) }),
		eachFile(func(path string, size int64) error { return os.WriteFile(path, noise(1, int(min(size, mib))), 0o600) }),
		eachFile(func(path string, size int64) error {
			for range min(size, 200) {
				flipBit(t, path, random.Int64N(min(size, 4096<<random.IntN(14))))
			}
			return nil
		}),
		eachFile(func(path string, _ int64) error {
			must(t, os.Remove(path))
			return os.MkdirAll(filepath.Join(path, "inner"), 0o700)
		}),
		func() {
			entries, err := os.ReadDir(g.StateDir)
			must(t, err)
			for _, entry := range entries {
				path := filepath.Join(g.StateDir, entry.Name())
				must(t, os.RemoveAll(path))
				must(t, os.WriteFile(path, noise(2, 100), 0o600))
			}
		},
		func() {
			must(t, os.RemoveAll(g.StateDir))
			must(t, os.Rename(stale, g.StateDir))
		},
	} {
		work.start(g.dial("disk"))
		work.advance(20)
		g.kill()
		_ = work.stop()
		harm()
		work.verify(g.start().dial("disk"), flushedWrites)
	}
}

func flipBit(t testing.TB, path string, offset int64) {
	t.Helper()
	file, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	defer file.Close()
	var b [1]byte
	_, err = file.ReadAt(b[:], offset)
	must(t, err)
	_, err = file.WriteAt([]byte{b[0] ^ 0x10}, offset)
	must(t, err)
}

func TestFullStateDirectoryIsAnErrorAndNoCrash(t *testing.T) {
	t.Parallel()
	disk := smallDisk(t, 200)
	g := newGateway(t, dirStore(t), "--lun", "disk:1T")
	g.StateDir = filepath.Join(disk, "state")
	ballast := fillUp(t, disk)
	g.launch().wait().fails(1, "no space", g.StateDir)

	must(t, os.Remove(ballast))
	session := g.start().dial("disk")
	ballast = fillUp(t, disk)
	// Writes all over the LUN want new pages for the table and the index. Each succeeds, or fails cleanly.
	var written []int64
	for i := range int64(300) {
		if session.WriteFUA(bounded(t), noise(byte(i), 4096), i<<31) == nil {
			written = append(written, i)
		}
	}
	must(t, os.Remove(ballast))
	eventually(t, "writes work", func() bool { return session.WriteFUA(bounded(t), noise(0, 4096), 4096) == nil })
	g.stop()
	session = g.start().dial("disk")
	for _, i := range written {
		holds(t, session, i<<31, noise(byte(i), 4096))
	}
}

func TestVanishedLUNIsNotMadeAnewUnasked(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t)).start()
	write(t, g.dial("disk0"), 0, noise(1, mib))
	g.stop()

	must(t, os.Rename(g.Store, g.Store+".unmounted"))
	g.launch().wait().fails(1, "disk0", "--create")
	must(t, os.Mkdir(g.Store, 0o700)) // the bare mount point
	g.launch().wait().fails(1, "disk0", "--create")
	g.launch("--lun", "disk0").wait().fails(1, "disk0", "--create")
	if files := tree(t, g.Store); len(files) != 0 {
		t.Fatalf("the mount point got the files %v", files)
	}
	holds(t, g.start("--create").dial("disk0"), 0, make([]byte, mib))
	g.stop()

	// A LUN that was deleted on purpose has not vanished.
	g.run("lun", "delete", "disk0", "--yes").ok()
	g.start().stop()
}
