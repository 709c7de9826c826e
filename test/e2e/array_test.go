package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestAnArrayLosesAMemberIsMendedAndGrows(t *testing.T) {
	t.Parallel()
	a, b, c, d := t.TempDir(), t.TempDir(), t.TempDir(), t.TempDir()
	store := strings.Join([]string{a, b, c}, ",")
	g := newGateway(t, store, "--replicas", "2").start("--lun", "disk:8M", "--chunk-size", "1M")
	load := newLoad(t, 8*mib)
	load.start(g.dial("disk"))
	load.advance(10)

	must(t, os.Rename(b, filepath.Join(t.TempDir(), "unmounted")))
	must(t, os.Mkdir(b, 0o700))
	load.advance(10)
	must(t, load.stop())
	contains(t, g.run("status").stdout, b, "marker")
	g.run("array", "replace", b, "--store", store).fails(1, "stop it first")
	g.burn()
	if left, _ := os.ReadDir(b); len(left) > 0 {
		t.Fatalf("the empty mount point was given %v", left)
	}

	hdfslun(t, "check", "--store", store).fails(3)
	hdfslun(t, "lun", "list", "--store", a).fails(1, "member of an array")
	hdfslun(t, "array", "add", d, "--store", store).fails(1, "missing")
	contains(t, hdfslun(t, "array", "replace", b, "--store", store).ok(), "--store", b)
	hdfslun(t, "check", "--read-data", "--store", store).ok()

	must(t, os.RemoveAll(a))
	g = newGateway(t, store).start("--takeover")
	load.verify(g.dial("disk"), flushedWrites)
	g.stop()

	must(t, os.Mkdir(a, 0o700))
	hdfslun(t, "array", "replace", a, "--store", b+","+c).ok()
	hdfslun(t, "array", "add", d, "--store", store).ok()
	hdfslun(t, "lun", "delete", "disk", "--yes", "--store", store+","+d).ok()
	for _, member := range []string{a, b, c, d} {
		if left, _ := os.ReadDir(member); len(left) != 1 {
			t.Errorf("%s holds %v, not only its marker", member, left)
		}
	}
}
