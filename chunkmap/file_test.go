package chunkmap

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/chunkmap/internal/cacheline"
)

// smallDisk mounts a file system of 256 KiB, and returns a path in it and a function that fills it.
func smallDisk(t *testing.T) (path string, fillUp func() (free func())) {
	if testing.Short() {
		t.Skip("mounting needs root")
	}
	dir := t.TempDir()
	must(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "size=256k"))
	t.Cleanup(func() { must(t, unix.Unmount(dir, unix.MNT_DETACH)) })
	return filepath.Join(dir, "table"), func() func() {
		filler := filepath.Join(dir, "filler")
		if err := os.WriteFile(filler, make([]byte, 1<<20), 0o600); !errors.Is(err, syscall.ENOSPC) {
			t.Fatalf("filling the disk: %v", err)
		}
		return func() { must(t, os.Remove(filler)) }
	}
}

func TestAFullDiskIsAnErrorAndHeals(t *testing.T) {
	path, fillUp := smallDisk(t)
	free := fillUp()
	if _, err := Open(path); !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("creating on a full disk: %v", err)
	}
	free()
	table := open(t, path)
	m := fill(t, table, 1, 1)
	free = fillUp()
	var err error
	for chunk := uint64(0); err == nil && chunk < 100*regionChunks; chunk += regionChunks {
		if err = table.Put(chunk, Entry{File: 1}); err == nil {
			m[chunk] = Entry{File: 1}
		}
	}
	if !errors.Is(err, syscall.ENOSPC) {
		t.Fatalf("growing on a full disk: %v", err)
	}
	must(t, errors.Join(table.Sync(), table.Close()))
	table = open(t, path)
	m.check(t, table)
	free()
	must(t, errors.Join(table.Put(1<<40, Entry{File: 1}), table.Close()))
}

// A hole on a full disk stands in for a file system that copies on write: the first store to it raises SIGBUS.
func TestAPageThatCannotBeWrittenIsKeptInMemory(t *testing.T) {
	path, fillUp := smallDisk(t)
	file, err := openFile(path)
	must(t, err)
	defer file.Close()
	size := os.Getpagesize()
	must(t, file.Resize(2*size))
	must(t, unix.Fallocate(int(file.file.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(size), int64(size)))
	free := fillUp()

	file.Store(size+8, 41)
	if err := file.Sync(); !errors.Is(err, syscall.ENOSPC) || file.Bytes()[size+8] != 41 {
		t.Fatalf("Sync gave %v, and the memory has %d", err, file.Bytes()[size+8])
	}
	free()
	must(t, file.Sync())
	file.Store(size+16, 42)
	if stored, err := os.ReadFile(path); err != nil || stored[size+8] != 41 || stored[size+16] != 42 {
		t.Errorf("the file lacks a store (%v)", err)
	}
}

func TestAFileOutgrowsItsMapping(t *testing.T) {
	file, err := openFile(filepath.Join(t.TempDir(), "table"))
	must(t, err)
	defer file.Close()
	must(t, file.Resize(pageSize))
	file.Store(0, 1)
	must(t, file.Resize(minMapping+pageSize))
	file.Store(minMapping, 2)
	must(t, file.Sync())
	if p := file.Bytes(); p[0] != 1 || p[minMapping] != 2 {
		t.Errorf("the stores read as %d and %d", p[0], p[minMapping])
	}
}

func TestAHugeSparseFileIsCutToItsPages(t *testing.T) {
	path := filepath.Join(t.TempDir(), "table")
	table := open(t, path)
	m := fill(t, table, 10, 1)
	must(t, errors.Join(table.Close(), os.Truncate(path, 1<<40)))
	table = open(t, path)
	defer table.Close()
	m.check(t, table)
	must(t, table.Reset())
	if info, err := os.Stat(path); err != nil || info.Size() != pageSize {
		t.Errorf("after Reset: %+v, %v", info, err)
	}
}

func TestTheDAXPathRunsOnAnOrdinaryFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "table")
	file, err := openFile(path)
	must(t, err)
	file.dax = cacheline.Supported()
	table := openOn(t, file)
	m := fill(t, table, 500, 3)
	must(t, errors.Join(table.SetLabel(sampleLabel), table.Close()))
	table = open(t, path)
	defer table.Close()
	if m.check(t, table); table.Label() != sampleLabel {
		t.Errorf("the label is %+v", table.Label())
	}
}
