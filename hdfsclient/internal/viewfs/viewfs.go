// Package viewfs reads the mount table behind a viewfs:// address, which joins directories of several clusters into
// one tree on the client's side.
package viewfs

import (
	"cmp"
	"fmt"
	"maps"
	"path"
	"regexp"
	"slices"
	"strings"
	"syscall"
)

// Table is a mount table.
type Table struct {
	links    map[string]string // from a directory of the view to a URL; "/" is the fallback
	special  map[string]string // likewise to the kind of a link that has several targets
	patterns []*regexp.Regexp
}

// Parse reads the table of that name, or the default one, from Hadoop's configuration.
func Parse(values map[string]string, name string) (*Table, error) {
	name = cmp.Or(name, values["fs.viewfs.mounttable.default.name.key"], "default")
	prefix := "fs.viewfs.mounttable." + name + "."
	t := &Table{links: map[string]string{}, special: map[string]string{}}
	for _, key := range slices.Sorted(maps.Keys(values)) {
		if entry, ok := strings.CutPrefix(key, prefix); ok {
			if err := t.add(entry, values[key]); err != nil {
				return nil, fmt.Errorf("%s: %w", key, err)
			}
		}
	}
	if len(t.links) == 0 {
		return nil, fmt.Errorf("the mount table %q has no links; set HADOOP_CONF_DIR to the files with %slink.*", name, prefix)
	}
	return t, nil
}

func (t *Table) add(entry, target string) error {
	kind, source, _ := strings.Cut(entry, ".")
	switch kind {
	case "link":
		t.links[path.Clean("/"+source)] = target
	case "linkFallback", "linkMergeSlash":
		t.links["/"] = target
	case "linkNfly":
		_, source, _ = strings.Cut(source, ".") // after its settings
		fallthrough
	case "linkMerge":
		t.special[path.Clean("/"+source)] = kind
	case "linkRegex":
		if _, rest, hasSettings := strings.Cut(source, "#."); hasSettings {
			source = rest
		}
		pattern, err := regexp.Compile(source)
		if err != nil {
			return err
		}
		t.patterns = append(t.patterns, pattern)
	case "homedir":
	default:
		return fmt.Errorf("%q is no kind of link", kind)
	}
	return nil
}

// Target is where a path of the view leads.
type Target struct {
	Link string // the directory of the view that is linked
	URL  string // of the link
	Rest string // the path below the link, as an absolute one
}

// Resolve follows the innermost link above a path. If there is none, the error is ENOENT.
func (t *Table) Resolve(name string) (Target, error) {
	if slices.ContainsFunc(t.patterns, func(p *regexp.Regexp) bool { return p.MatchString(name) }) {
		return Target{}, unsupported(name, "linkRegex")
	}
	for at := name; ; at = path.Dir(at) {
		if kind, ok := t.special[at]; ok {
			return Target{}, unsupported(at, kind)
		}
		if url, ok := t.links[at]; ok {
			return Target{at, url, path.Clean("/" + strings.TrimPrefix(name, at))}, nil
		}
		if at == path.Dir(at) {
			return Target{}, fmt.Errorf("no link of the mount table leads to %s: %w", name, syscall.ENOENT)
		}
	}
}

func unsupported(name, kind string) error {
	return fmt.Errorf("%s is a %s of the mount table; name its target by an hdfs:// address: %w", name, kind, syscall.EOPNOTSUPP)
}

// Links returns the linked directories, sorted.
func (t *Table) Links() []string { return slices.Sorted(maps.Keys(t.links)) }

// Children returns the names in a directory that are links or lead to one, sorted.
func (t *Table) Children(dir string) (names []string) {
	prefix := strings.TrimSuffix(dir, "/") + "/"
	for _, links := range []map[string]string{t.links, t.special} {
		for link := range links {
			if rest, ok := strings.CutPrefix(link, prefix); ok && rest != "" {
				name, _, _ := strings.Cut(rest, "/")
				names = append(names, name)
			}
		}
	}
	slices.Sort(names)
	return slices.Compact(names)
}
