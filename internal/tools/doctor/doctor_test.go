package doctor

import (
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/gateway/backend"
	"github.com/hdfslun/hdfslun/internal/gateway/statedir"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func examine(t *testing.T, store backend.Options) Report {
	return Run(t.Context(), Options{Store: store, StateDir: t.TempDir()})
}

// expect looks for a finding whose detail or cure has the text in it.
func expect(t *testing.T, r Report, check string, verdict Verdict, text string) {
	t.Helper()
	found := slices.ContainsFunc(r.Findings, func(f Finding) bool {
		return f.Check == check && f.Verdict == verdict && strings.Contains(f.Detail+"\n"+f.Cure, text)
	})
	if !found || verdict == Failure && r.Healthy {
		t.Errorf("want %s: %s with %q, got %+v", check, verdict, text, r)
	}
}

// expectHealthy allows for the warnings of a slow machine, but demands that a write was tried.
func expectHealthy(t *testing.T, r Report) {
	t.Helper()
	if !r.Healthy || !slices.ContainsFunc(r.Findings, func(f Finding) bool { return f.Check == "sync" }) {
		t.Errorf("want a healthy report with a sync, got %+v", r)
	}
}

func TestAGoodSetUpPassesAndIsLeftAsItWas(t *testing.T) {
	dir := t.TempDir()
	r := Run(t.Context(), Options{Store: backend.Options{Location: dir + "/new/store"}, StateDir: dir + "/state",
		Portals: []string{"127.0.0.1:0"}, Open: true, Mount: dir})
	expectHealthy(t, r)
	expect(t, r, "permissions", OK, "does not exist yet")
	expect(t, r, "fuse", OK, dir)
	if left, err := os.ReadDir(dir); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}
}

func TestEachLocalMistakeIsNamedWithItsCure(t *testing.T) {
	dir := t.TempDir()
	file := filepath.Join(dir, "file")
	must(t, os.WriteFile(file, nil, 0o600))
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer taken.Close()

	opt := Options{Store: backend.Options{Location: file + "/store"}, StateDir: file,
		Portals: []string{taken.Addr().String(), ":0"}, Open: true, HTTP: "127.0.0.1", Mount: file}
	r := Run(t.Context(), opt)
	expect(t, r, "permissions", Failure, "--store")
	expect(t, r, "state-dir", Failure, "--state-dir")
	expect(t, r, "port", Failure, "is in use")
	expect(t, r, "port", Failure, "missing port")
	expect(t, r, "access", Failure, "CHAP")
	expect(t, r, "fuse", Failure, "mount point")
	expect(t, examine(t, backend.Options{Location: dir + "," + dir + "/unmounted"}), "permissions", Failure, "unmounted does not exist")

	opt.StateDir = dir
	state, err := statedir.Lock(t.Context(), dir, 0)
	must(t, err)
	defer state.Close()
	socket, err := state.Listen()
	must(t, err)
	defer socket.Close()
	expect(t, Run(t.Context(), opt), "port", OK, "a daemon runs")
}

func TestSyncsAreReadBackAndTimed(t *testing.T) {
	var kept []byte
	file := scratch{
		appendAndSync: func(p []byte) error { kept = append(kept, p...); return nil },
		readBack:      func(p []byte) error { copy(p, kept); kept = nil; return nil },
	}
	synctest.Test(t, func(t *testing.T) {
		slow, forgetful := file, file
		slow.appendAndSync = func(p []byte) error { time.Sleep(time.Second); return file.appendAndSync(p) }
		forgetful.readBack = func([]byte) error { return nil }
		for _, c := range []struct {
			file scratch
			want Verdict
		}{{file, OK}, {slow, Warning}, {forgetful, Failure}} {
			if got := timeSyncs(t.Context(), c.file, "/store"); got.Verdict != c.want {
				t.Errorf("got %+v, want %s", got, c.want)
			}
		}
	})
}
