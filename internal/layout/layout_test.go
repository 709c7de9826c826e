package layout

import (
	"os/exec"
	"slices"
	"strings"
	"testing"
)

const module = "github.com/hdfslun/hdfslun/"

const (
	hadoop = "github.com/colinmarc/hdfs"
	fuse   = "github.com/hanwen/go-fuse"
	cobra  = "github.com/spf13/cobra"
	daemon = "internal/daemon"
)

// knowsNothingOf lists, for a package and all below it, what it must not depend on even by way of others.
// Tests are free to.
var knowsNothingOf = map[string][]string{
	"target":          {"lun", "chunkmap", "fusefs", "hdfsclient", "nasstore", "internal/store", daemon, hadoop, fuse, cobra},
	"fusefs":          {"target", "lun", "chunkmap", "nasstore", daemon, cobra},
	"lun":             {"target", "fusefs", "hdfsclient", "nasstore", daemon, hadoop, fuse, cobra},
	"chunkmap":        {"target", "fusefs", "lun", "hdfsclient", "nasstore", "internal/store", daemon, "net"},
	"hdfsclient":      {"target", "fusefs", "lun", "chunkmap", "nasstore", daemon, fuse, cobra},
	"nasstore":        {"target", "fusefs", "lun", "chunkmap", "hdfsclient", daemon, hadoop, fuse, cobra},
	"internal/store":  {"target", "fusefs", "lun", "chunkmap", "hdfsclient", "nasstore", daemon},
	"internal/web":    {"target", "fusefs", "lun", "hdfsclient", "nasstore", daemon},
	"internal/daemon": {cobra},
	"cmd":             {"testing", "internal/store/memstore"},
}

type pkg struct {
	path, comment string
	deps          []string
}

// packages returns the module's packages, with the module's name cut from all paths.
func packages(t *testing.T) (all []pkg) {
	t.Helper()
	var complaints strings.Builder
	list := exec.Command("go", "list", "-f", "{{.ImportPath}}\t{{.Doc}}\t{{join .Deps \" \"}}", module+"...")
	list.Stderr = &complaints
	out, err := list.Output()
	if err != nil {
		t.Fatalf("go list: %v\n%s", err, &complaints)
	}
	for line := range strings.Lines(strings.ReplaceAll(string(out), module, "")) {
		fields := strings.Split(line, "\t")
		all = append(all, pkg{fields[0], fields[1], strings.Fields(fields[2])})
	}
	return all
}

func within(path, tree string) bool { return path == tree || strings.HasPrefix(path, tree+"/") }

func TestImportsPointDown(t *testing.T) {
	all := packages(t)
	for tree, strangers := range knowsNothingOf {
		if !slices.ContainsFunc(all, func(p pkg) bool { return within(p.path, tree) }) {
			t.Errorf("there is a rule for %s, but no such package", tree)
		}
		for _, p := range all {
			for _, stranger := range strangers {
				if within(p.path, tree) && slices.ContainsFunc(p.deps, func(dep string) bool { return within(dep, stranger) }) {
					t.Errorf("%s depends on %s, of which it should know nothing", p.path, stranger)
				}
			}
		}
	}
}

func TestEachPublicPackageHasARule(t *testing.T) {
	for _, p := range packages(t) {
		if top, _, _ := strings.Cut(p.path, "/"); top != "internal" && top != "scripts" && knowsNothingOf[top] == nil {
			t.Errorf("%s is public for good: move it under internal, or give it a rule here", p.path)
		}
	}
}

func TestEachPackageExplainsItself(t *testing.T) {
	for _, p := range packages(t) {
		if p.comment == "" {
			t.Errorf("%s has no package comment", p.path)
		}
	}
}
