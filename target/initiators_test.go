package target_test

import (
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

// run returns the output of a program that must succeed.
func (r *rig) run(program string, args ...string) []byte {
	r.t.Helper()
	out, err := exec.CommandContext(r.t.Context(), program, args...).CombinedOutput()
	if err != nil {
		r.t.Fatalf("%s: %v\n%s", program, err, out)
	}
	return out
}

func needsOutsideParts(t *testing.T) {
	if testing.Short() {
		t.Skip("needs other initiators")
	}
	t.Parallel()
}

// The two tests that fail cannot pass: see docs/iscsi.md.
func TestLibiscsiConformance(t *testing.T) {
	needsOutsideParts(t)
	r := start(t, serving(targetName, iscsitest.NewMemDisk(512<<20)))
	url := "iscsi://" + r.addr + "/" + targetName + "/0"
	t.Logf("%s", r.run("../scripts/iscsi-conformance", url, url, "--verbose", "--min-passed=200", "--max-failed=2"))
}

func TestQEMUCopiesAnImageThroughARedirectWithMutualCHAP(t *testing.T) {
	needsOutsideParts(t)
	d := newDisk()
	cfg := serving(targetName, d)
	cfg.Auth, cfg.Params.HeaderDigest = guarded, target.DigestCRC32C
	r := start(t, target.Target{Name: targetName, Standby: true, Redirect: start(t, cfg).addr})

	image := make([]byte, diskSize)
	_, _ = rand.NewChaCha8([32]byte{}).Read(image[1<<20 : 20<<20]) // never fails
	path := filepath.Join(t.TempDir(), "image")
	check(t, os.WriteFile(path, image, 0o600))
	check(t, d.WriteAt(r.ctx, filled(1, 1<<20), 40<<20)) // must become zeros

	url := "iscsi://first%first-secret@" + r.addr + "/" + targetName + "/0"
	r.run("iscsi-inq", url+"?target_user=gateway&target_password=gateway-secret")
	r.run("qemu-img", "convert", "-n", "-f", "raw", "-O", "raw", path, url)
	r.run("qemu-img", "compare", "-f", "raw", "-F", "raw", path, url)
	r.wantData(d, 0, image)
}
