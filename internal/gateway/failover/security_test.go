package failover

import (
	"strings"
	"testing"
)

func TestUnusableSecurityFilesAreNamed(t *testing.T) {
	for words, s := range map[string]Security{
		"no such file":         {CAFile: "missing.pem"},
		"no PEM certificate":   {CAFile: "security.go"},
		"with its private key": {CertFile: "security.go"},
	} {
		if err := s.Check(); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}
