package fusefs

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"os"
	"os/exec"
	"testing"
	"time"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantErr(t testing.TB, what string, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func wantBytes(t testing.TB, what string, got, want []byte) {
	t.Helper()
	if !bytes.Equal(got, want) {
		t.Fatalf("%s: got %d bytes %.40q, want %d bytes %.40q", what, len(got), got, len(want), want)
	}
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// mount mounts on a fresh directory, which every user can reach, until the test ends.
func mount(t testing.TB, opt Options) *FS {
	t.Helper()
	if testing.Short() {
		t.Skip("needs FUSE")
	}
	dir, err := os.MkdirTemp("", "fusefs")
	check(t, err)
	f, err := Mount(t.Context(), dir, opt)
	check(t, err)
	t.Cleanup(func() { check(t, errors.Join(f.Unmount(context.Background()), os.Remove(dir))) })
	return f
}

func open(t testing.TB, name string, flags int) *os.File {
	t.Helper()
	f, err := os.OpenFile(name, flags, 0o644)
	check(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func writeAt(t testing.TB, f *os.File, p []byte, off int64) {
	t.Helper()
	_, err := f.WriteAt(p, off)
	check(t, err)
}

func names(t testing.TB, dir string) (list []string) {
	t.Helper()
	entries, err := os.ReadDir(dir)
	check(t, err)
	for _, e := range entries {
		list = append(list, e.Name())
	}
	return list
}

// shell returns a command that runs a script in dir. The shell changes directory itself: a child of this process must
// not touch the mount before its exec, while it still holds up the server.
func shell(dir, script string) *exec.Cmd {
	return exec.Command("bash", "-euo", "pipefail", "-c", "cd \"$0\"\n"+script, dir)
}

func sh(t testing.TB, dir, script string) string {
	t.Helper()
	out, err := shell(dir, script).CombinedOutput()
	if err != nil {
		t.Fatalf("%s\n%v: %s", script, err, out)
	}
	return string(out)
}

func noise(r *rand.Rand, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(r.Uint32()), byte(r.Uint32()), byte(r.Uint32())}).Read(p)
	return p
}
