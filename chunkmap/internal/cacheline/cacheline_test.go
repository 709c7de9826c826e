package cacheline

import (
	"bytes"
	"os"
	"runtime"
	"runtime/debug"
	"testing"

	"golang.org/x/sys/unix"
)

func faults(f func()) (faulted bool) {
	defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
	defer func() { faulted = recover() != nil }()
	f()
	return false
}

// Ordinary memory cannot show that a line was written back. But the instructions fault on a page that cannot be
// read, which shows exactly which lines they are given.
func TestEachInstructionCoversExactlyItsRange(t *testing.T) {
	if runtime.GOARCH == "amd64" && !Supported() {
		t.Fatal("every amd64 has CLFLUSH")
	}
	page := os.Getpagesize()
	memory, err := unix.Mmap(-1, 0, 3*page, unix.PROT_NONE, unix.MAP_PRIVATE|unix.MAP_ANON)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = unix.Munmap(memory) }()
	if err := unix.Mprotect(memory[page:2*page], unix.PROT_READ|unix.PROT_WRITE); err != nil {
		t.Fatal(err)
	}
	want := bytes.Repeat([]byte{0xa5}, page)
	copy(memory[page:], want)
	for _, i := range instructions {
		for _, c := range []struct {
			from, to int
			fault    bool
		}{
			{page, 2 * page, false}, {page + 1, page + 2, false}, {2*page - 1, 2 * page, false}, {0, 0, false},
			{page - 1, page + 1, true}, {2*page - 1, 2*page + 1, true}, {page + 8, 2*page + 1, true},
		} {
			if got := faults(func() { i.writeBack(memory[c.from:c.to]) }); got != c.fault {
				t.Errorf("%s on [%d, %d): fault %v, want %v", i.name, c.from, c.to, got, c.fault)
			}
		}
		if !bytes.Equal(memory[page:2*page], want) {
			t.Errorf("%s changed the memory", i.name)
		}
	}
}
