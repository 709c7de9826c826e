// Package version tells which build of the program is running.
//
// scripts/package sets the version and the commit at link time. Any other build takes them from what the Go toolchain
// recorded, which may be nothing.
package version

import (
	"cmp"
	"runtime/debug"
	"strings"
)

var version, commit string // set with -ldflags -X

// Info names a build.
type Info struct {
	Version string `json:"version"` // "devel" if it is not known
	Commit  string `json:"commit"`  // "unknown" likewise
}

// Get returns this build's Info.
func Get() Info {
	var recorded Info
	if build, ok := debug.ReadBuildInfo(); ok {
		if number, tagged := strings.CutPrefix(build.Main.Version, "v"); tagged {
			recorded.Version = number
		}
		for _, setting := range build.Settings {
			if setting.Key == "vcs.revision" {
				recorded.Commit = setting.Value
			}
		}
	}
	return Info{cmp.Or(version, recorded.Version, "devel"), cmp.Or(commit, recorded.Commit, "unknown")}
}
