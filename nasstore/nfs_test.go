package nasstore

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// TestOnNFS runs the suites in a guest, with each of their two clients on an NFS mount that has caches of its own.
// The guest then has two gateways of different users take a LUN from each other there.
func TestOnNFS(t *testing.T) {
	mounts := strings.Split(os.Getenv("NASSTORE_TEST_NFS"), ",")
	if len(mounts) < 2 {
		runInGuest(t)
		return
	}
	// fresh makes a directory on the server, and returns its path on each mount in turn.
	fresh := func(t *testing.T) (next func() string) {
		dir, err := os.MkdirTemp(mounts[0], "")
		must(t, err)
		turn := 0
		return func() string { turn++; return filepath.Join(mounts[turn%2], filepath.Base(dir)) }
	}
	t.Run("Tree", func(t *testing.T) {
		storetest.Tree(t, func(t *testing.T) func() store.Tree {
			next := fresh(t)
			return func() store.Tree { return openDir(t, next(), Options{Timeout: patient.Timeout}) }
		})
	})
	t.Run("Dir", func(t *testing.T) {
		storetest.Store(t, func(t *testing.T) func() store.Store {
			next := fresh(t)
			return func() store.Store { return openDir(t, next(), Options{Timeout: patient.Timeout}) }
		})
	})
	t.Run("Array", func(t *testing.T) {
		storetest.Store(t, func(t *testing.T) func() store.Store {
			a, b, c := fresh(t), fresh(t), fresh(t)
			return func() store.Store { return openArray(t, []string{a(), b(), c()}, patient) }
		})
	})
}

func runInGuest(t *testing.T) {
	if testing.Short() {
		t.Skip("it needs root and the guest")
	}
	namespace := fmt.Sprint("nasstore-test-", os.Getpid())
	must(t, exec.Command("ip", "netns", "add", namespace).Run())
	t.Cleanup(func() { must(t, exec.Command("ip", "netns", "delete", namespace).Run()) })
	self, err := os.Executable()
	must(t, err)
	daemon := filepath.Join(t.TempDir(), "hdfslun")
	if out, err := exec.Command("go", "build", "-o", daemon, "../cmd/hdfslun").CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	out, err := exec.Command("ip", "netns", "exec", namespace, "env", "GUEST_TIMEOUT=900", "../scripts/guest-run", "--program", self, "--program", daemon,
		"--module", "loop", "--module", "nfsd", "--module", "nfsv4", "testdata/nfs-guest.sh").CombinedOutput()
	if err != nil || !strings.Contains(string(out), "PASS") || !strings.Contains(string(out), "the gateways took turns") {
		t.Fatalf("%v\n%s", err, out)
	}
}
