// Package profile reads the format of krb5.conf, as MIT's library does (see krb5.conf(5)).
//
// A profile is a list of files, each a tree of sections, subsections and relations. A name may come any number of
// times. Its values are taken in order, file by file, until a file marks something on the way to it as final.
package profile

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

const (
	maxFileSize = 4 << 20
	maxFiles    = 1000
)

// Profile is the trees of the files that were named. What they include is part of them.
type Profile []*node

type node struct {
	values   map[string][]string
	sections map[string]*node
	final    bool
}

func newNode() *node { return &node{values: map[string][]string{}, sections: map[string]*node{}} }

func (n *node) section(name string) *node {
	if n.sections[name] == nil {
		n.sections[name] = newNode()
	}
	return n.sections[name]
}

// Values returns those of a relation, which is named after its section and subsections.
func (p Profile) Values(path ...string) (values []string) {
	for _, n := range p {
		final := false
		for _, name := range path[:len(path)-1] {
			if n = n.sections[name]; n == nil {
				break
			}
			final = final || n.final
		}
		if n != nil {
			values = append(values, n.values[path[len(path)-1]]...)
		}
		if final {
			break
		}
	}
	return values
}

// Value returns the first value of a relation, which is the one that counts, or "".
func (p Profile) Value(path ...string) string {
	if values := p.Values(path...); len(values) > 0 {
		return values[0]
	}
	return ""
}

// Bool returns a relation's truth, or the default if it has none.
func (p Profile) Bool(otherwise bool, path ...string) bool {
	switch strings.ToLower(p.Value(path...)) {
	case "y", "yes", "true", "t", "1", "on":
		return true
	case "n", "no", "false", "nil", "0", "off":
		return false
	}
	return otherwise
}

// Load reads files and directories. Those that are missing or forbidden are left out.
func Load(paths ...string) (Profile, error) {
	var p Profile
	for _, path := range paths {
		l := loader{root: newNode()}
		read := l.file
		f, err := os.Open(path)
		if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrPermission) {
			continue
		} else if err == nil {
			if info, err := f.Stat(); err == nil && info.IsDir() {
				read = l.directory
			}
			f.Close()
		}
		if err := read(path); err != nil {
			return nil, err
		}
		p = append(p, l.root)
	}
	return p, nil
}

type loader struct {
	root  *node
	files int
}

// included matches the names in a directory that are read. It passes over editors' and packagers' leftovers.
var included = regexp.MustCompile(`^([\w-]+|[^.].*\.conf)$`)

func (l *loader) directory(dir string) error {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		if err == nil && included.MatchString(entry.Name()) && !entry.IsDir() {
			err = l.file(filepath.Join(dir, entry.Name()))
		}
	}
	return err
}

func (l *loader) file(path string) error {
	if l.files++; l.files > maxFiles {
		return errCircle
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	text, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	f.Close()
	switch {
	case err != nil:
		return err
	case len(text) > maxFileSize:
		return fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	p := parser{root: l.root, include: map[string]func(string) error{"include": l.file, "includedir": l.directory}}
	if line, err := p.parse(string(text)); errors.Is(err, errCircle) {
		return fmt.Errorf("%s: %w", path, errCircle)
	} else if err != nil {
		return fmt.Errorf("%s, line %d: %w", path, line, err)
	}
	return nil
}

var errCircle = errors.New("too many includes; do they form a circle?")
