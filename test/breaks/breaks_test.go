package breaks

import (
	"encoding/json"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
)

// TestEachBreakIsNoticed only checks that the list still fits the source, unless HDFSLUN_SOAK_BREAKS is set.
func TestEachBreakIsNoticed(t *testing.T) {
	root, err := filepath.Abs("../..")
	if err != nil {
		t.Fatal(err)
	}
	for _, b := range breaks {
		t.Run(b.rule, func(t *testing.T) {
			source, err := os.ReadFile(filepath.Join(root, b.file))
			if n := strings.Count(string(source), b.old); err != nil || n != 1 {
				t.Fatalf("%s has %q %d times: %v", b.file, b.old, n, err)
			}
			if os.Getenv("HDFSLUN_SOAK_BREAKS") == "" {
				return
			}
			broken, overlay := filepath.Join(t.TempDir(), "broken.go"), filepath.Join(t.TempDir(), "overlay.json")
			replace, err := json.Marshal(map[string]any{"Replace": map[string]string{filepath.Join(root, b.file): broken}})
			err = errors.Join(err, os.WriteFile(overlay, replace, 0o600), os.WriteFile(broken, []byte(strings.Replace(string(source), b.old, b.new, 1)), 0o600))
			if err != nil {
				t.Fatal(err)
			}
			output, _ := exec.Command("go", "-C", root, "test", "-overlay", overlay, "-vet=off", "-count=1", "-failfast", "-timeout=5m", "-run", b.tests, b.pkg).CombinedOutput()
			if !strings.Contains(string(output), "--- FAIL") { // a break that does not compile proves nothing
				t.Errorf("no test failed:\n%s", output)
			}
		})
	}
}
