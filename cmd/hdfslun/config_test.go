package main

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/spf13/pflag"

	"github.com/hdfslun/hdfslun/internal/gateway/config"
)

func TestTheReferenceHasAKeyForEveryFlagOfServe(t *testing.T) {
	reference, err := os.ReadFile("../../docs/configuration.md")
	if err != nil {
		t.Fatal(err)
	}
	flags := newServeCommand().Flags()
	addLogFlags(flags)
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "config" && !flag.Hidden && !strings.Contains(string(reference), "`"+flag.Name+"`") {
			t.Errorf("docs/configuration.md does not list the key %s", flag.Name)
		}
	})
}

func TestEveryFlagInThePackagedExampleParses(t *testing.T) {
	example, err := os.ReadFile("../../packaging/hdfslun.toml")
	if err != nil {
		t.Fatal(err)
	}
	flags, _, _ := strings.Cut(string(example), "\n#[")
	flags = regexp.MustCompile(`(?m)^#([\w-]+ = [^{])`).ReplaceAllString(flags, "$1")
	path := filepath.Join(t.TempDir(), "hdfslun.toml")
	if err := os.WriteFile(path, []byte(flags), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := loadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	if keys := file.ChangedFlags(&config.File{}); len(keys) < 10 {
		t.Errorf("only the keys %v were tried", keys)
	}
}
