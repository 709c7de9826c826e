package image

import (
	"bytes"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func copyImage(t *testing.T, from, to string) {
	t.Helper()
	r, err := Open(from)
	must(t, err)
	defer r.Close()
	w, err := Create(to, r.Size)
	must(t, err)
	defer w.Close()
	size, err := r.Copy(w.Put, func(_, _ int64) {})
	must(t, err)
	must(t, w.Finish(size))
}

func TestATerabyteOfHolesStaysHoles(t *testing.T) {
	dir := t.TempDir()
	file, err := os.Create(dir + "/in")
	must(t, err)
	defer file.Close()
	_, err = file.WriteAt([]byte("middle"), 1<<39+5)
	must(t, err)
	must(t, file.Truncate(1<<40))
	copyImage(t, dir+"/in", dir+"/out")

	out, err := os.Open(dir + "/out")
	must(t, err)
	defer out.Close()
	info, err := out.Stat()
	must(t, err)
	got := make([]byte, 6)
	_, err = out.ReadAt(got, 1<<39+5)
	must(t, err)
	if used := info.Sys().(*syscall.Stat_t).Blocks * 512; string(got) != "middle" || info.Size() != 1<<40 || used > 1<<20 {
		t.Errorf("read %q from %d bytes that use %d", got, info.Size(), used)
	}
}

func TestPipesCarryTheZerosToo(t *testing.T) {
	dir := t.TempDir()
	want := make([]byte, 3*bufferSize+17)
	copy(want[bufferSize-2:], "across")
	must(t, os.WriteFile(dir+"/in", want, 0o600))
	must(t, syscall.Mkfifo(dir+"/pipe", 0o600))
	done := make(chan bool)
	go func() {
		defer close(done)
		copyImage(t, dir+"/in", dir+"/pipe")
	}()
	copyImage(t, dir+"/pipe", dir+"/out")
	<-done
	if got, err := os.ReadFile(dir + "/out"); err != nil || !bytes.Equal(got, want) {
		t.Errorf("got %d other bytes, %v", len(got), err)
	}
}

func TestAnUnfinishedImageLeavesTheOldFile(t *testing.T) {
	path := filepath.Join(t.TempDir(), "out")
	must(t, os.WriteFile(path, []byte("old"), 0o600))
	w, err := Create(path, 512)
	must(t, err)
	must(t, w.Put(0, []byte("new")))
	w.Close()
	entries, _ := os.ReadDir(filepath.Dir(path))
	if got, _ := os.ReadFile(path); string(got) != "old" || len(entries) != 1 || !Occupied(path) {
		t.Errorf("the file holds %q, among %v", got, entries)
	}
}

func FuzzRunsRebuildTheImage(f *testing.F) {
	f.Add([]byte("QFI\xfb"), uint16(0), uint16(1))
	f.Add([]byte("x"), uint16(2*blockSize-1), uint16(2*blockSize))
	f.Add([]byte{}, uint16(blockSize), uint16(0))
	f.Fuzz(func(t *testing.T, data []byte, before, after uint16) {
		want := bytes.Join([][]byte{make([]byte, before), data, make([]byte, after), data}, nil)
		if (&Reader{head: want}).Format() != "raw" && before > 64 {
			t.Error("zeros were taken for a container")
		}
		got := make([]byte, len(want))
		must(t, putNonZero(func(offset int64, run []byte) error {
			if first := run[:min(len(run), blockSize)]; bytes.Equal(first, zeros[:len(first)]) {
				t.Errorf("the run at %d starts with a block of zeros", offset)
			}
			copy(got[offset:], run)
			return nil
		}, 0, want))
		if !bytes.Equal(got, want) {
			t.Error("the runs differ from the image")
		}
	})
}
