package statedir

import (
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func TestLockExcludesUntilClosed(t *testing.T) {
	path := filepath.Join(t.TempDir(), "new")
	first, err := Lock(t.Context(), path, 0)
	must(t, err)
	if _, err := Lock(t.Context(), path, 0); !errors.Is(err, ErrLocked) {
		t.Fatalf("second lock: %v", err)
	}
	must(t, first.Close())
	second, err := Lock(t.Context(), path, 0)
	must(t, err)
	must(t, second.Close())
}

func TestSocketWorksOnALongPathAndIsPrivate(t *testing.T) {
	path := filepath.Join(t.TempDir(), strings.Repeat("long", 60))
	if _, err := Dial(path); !errors.Is(err, ErrNoDaemon) {
		t.Fatalf("dial with no directory: %v", err)
	}
	dir, err := Lock(t.Context(), path, 0)
	must(t, err)
	defer dir.Close()
	listener, err := dir.Listen()
	must(t, err)
	if info, err := os.Stat(filepath.Join(path, socketName)); err != nil || info.Mode().Perm() != 0o600 {
		t.Errorf("the socket is %v, %v", info, err)
	}
	client, err := Dial(path)
	must(t, err)
	defer client.Close()
	server, err := listener.Accept()
	must(t, err)
	server.Close()
	must(t, listener.Close())
	if _, err := Dial(path); !errors.Is(err, ErrNoDaemon) {
		t.Fatalf("dial after close: %v", err)
	}
}

func TestMemoryIsKeptForEachStore(t *testing.T) {
	path := t.TempDir()
	a, b := MemoryOf(path, "/a"), MemoryOf(path, "hdfs://b/")
	must(t, a.Remember("two", "one", "three"))
	must(t, a.Forget("three"))
	must(t, b.Forget("one"))
	must(t, b.MarkServed())
	if !slices.Equal(a.Names(), []string{"one", "two"}) || b.Names() != nil || LastStore(path) != "hdfs://b/" {
		t.Errorf("a has %q, b has %q, the last is %q", a.Names(), b.Names(), LastStore(path))
	}
}

func TestGarbageIsIgnoredAndReplaced(t *testing.T) {
	for kind, put := range map[string]func(string) error{
		"file":      func(path string) error { return os.WriteFile(path, []byte("/garbage"), 0o600) },
		"directory": func(path string) error { return os.MkdirAll(path+"/inner", 0o700) },
		"pipe":      func(path string) error { return unix.Mkfifo(path, 0o600) },
		"loop":      func(path string) error { return os.Symlink(path, path) },
	} {
		t.Run(kind, func(t *testing.T) {
			path := t.TempDir()
			for _, name := range []string{socketName, "known-luns", lastStoreName} {
				must(t, put(filepath.Join(path, name)))
			}
			memory := MemoryOf(path, "/store")
			if _, err := Dial(path); !errors.Is(err, ErrNoDaemon) || memory.Names() != nil || LastStore(path) != "" {
				t.Fatalf("dial: %v; names %q; last store %q", err, memory.Names(), LastStore(path))
			}
			dir, err := Lock(t.Context(), path, 0)
			must(t, err)
			defer dir.Close()
			listener, err := dir.Listen()
			must(t, err)
			defer listener.Close()
			must(t, memory.MarkServed())
			must(t, memory.Remember("disk0"))
			if !slices.Equal(memory.Names(), []string{"disk0"}) || LastStore(path) != "/store" {
				t.Errorf("names %q; last store %q", memory.Names(), LastStore(path))
			}
		})
	}
}
