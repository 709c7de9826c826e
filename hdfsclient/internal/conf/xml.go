package conf

import (
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
)

const (
	maxFileSize = 16 << 20
	maxDepth    = 16 // of includes
	maxFiles    = 1000
)

type loader struct {
	dir    string // of the site files
	values map[string]string
	final  map[string]bool
	files  int
}

func newLoader(dir string) *loader {
	return &loader{dir: dir, values: map[string]string{}, final: map[string]bool{}}
}

// element is any element. Hadoop takes a property's parts as children or as attributes.
type element struct {
	XMLName  xml.Name
	Attrs    []xml.Attr `xml:",any,attr"`
	Text     string     `xml:",chardata"`
	Children []element  `xml:",any"`
}

// part returns the last one of that name that is not empty, as Hadoop does. Its spaces are kept.
func (e element) part(name string) string {
	text, _ := e.lookup(name)
	return text
}

func (e element) lookup(name string) (string, bool) {
	for _, child := range slices.Backward(e.Children) {
		if child.XMLName.Local == name && child.Text != "" {
			return child.Text, true
		}
	}
	for _, attr := range e.Attrs {
		if attr.Name.Local == name {
			return attr.Value, true
		}
	}
	return "", false
}

func (l *loader) file(path string, depth int) error {
	if l.files++; depth > maxDepth || l.files > maxFiles {
		return fmt.Errorf("%s: too many includes; do they form a circle?", path)
	}
	f, err := os.Open(path)
	if err != nil {
		return err
	}
	defer f.Close()
	text, err := io.ReadAll(io.LimitReader(f, maxFileSize+1))
	if err != nil {
		return err
	}
	if len(text) > maxFileSize {
		return fmt.Errorf("%s is larger than %d MiB", path, maxFileSize>>20)
	}
	root, err := parse(text)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	if name := root.XMLName.Local; name != "configuration" && !root.hasProperty() {
		return fmt.Errorf("%s: the top element is <%s>, not <configuration>", path, name)
	}
	return l.apply([]element{root}, path, depth)
}

func (e element) hasProperty() bool {
	return e.XMLName.Local == "property" || e.XMLName.Local == "include" || slices.ContainsFunc(e.Children, element.hasProperty)
}

func parse(b []byte) (root element, err error) {
	text, err := decode(b)
	if err == nil {
		text, err = expandEntities(text)
	}
	if err != nil {
		return root, err
	}
	d := xml.NewDecoder(strings.NewReader(text))
	if err = d.Decode(&root); errors.Is(err, io.EOF) {
		return root, errors.New("no <configuration> element")
	} else if err != nil {
		return root, err
	}
	return root, checkEnd(d, root.XMLName.Local)
}

// checkEnd refuses a property that was added below the closing tag, where it would silently count for nothing.
func checkEnd(d *xml.Decoder, top string) error {
	for {
		token, err := d.Token()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if start, ok := token.(xml.StartElement); ok {
			line, _ := d.InputPos()
			return fmt.Errorf("line %d: <%s> comes after </%s>; move the closing tag to the end of the file", line, start.Name.Local, top)
		}
	}
}

func (l *loader) apply(elements []element, path string, depth int) error {
	for _, e := range elements {
		var err error
		switch e.XMLName.Local {
		case "include":
			err = l.include(e, path, depth)
		case "property":
			if !slices.ContainsFunc(e.Children, element.hasProperty) { // else Hadoop forgets the outer one
				l.set(e)
				break
			}
			fallthrough
		default: // Hadoop finds a property at any depth
			err = l.apply(e.Children, path, depth)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// renamed has the old names of the keys that are of use here.
var renamed = map[string]string{
	"fs.default.name":                 "fs.defaultFS",
	"dfs.block.size":                  "dfs.blocksize",
	"dfs.socket.timeout":              "dfs.client.socket-timeout",
	"dfs.federation.nameservices":     "dfs.nameservices",
	"dfs.encryption.key.provider.uri": "hadoop.security.key.provider.path",
}

func keyOf(name string) string {
	name = strings.TrimSpace(name)
	return cmp.Or(renamed[name], name)
}

func (l *loader) set(property element) {
	name, final := keyOf(property.part("name")), property.part("final") == "true"
	if name == "" || l.final[name] {
		return
	}
	if value, ok := property.lookup("value"); ok { // an empty <value> leaves the earlier one, as in Hadoop
		l.values[name] = value
	}
	l.final[name] = final
}

func (l *loader) include(e element, from string, depth int) error {
	path := e.part("href")
	if u, err := url.Parse(path); err == nil && u.Scheme == "file" {
		path = cmp.Or(u.Path, u.Opaque)
	}
	switch beside := filepath.Join(l.dir, path); {
	case path == "":
		return nil
	case strings.Contains(path, "://"):
		return fmt.Errorf("%s includes %s, but only local files can be included", from, path)
	case filepath.IsAbs(path):
	case exists(beside): // Hadoop looks on its class path first
		path = beside
	default:
		path = filepath.Join(filepath.Dir(from), path)
	}
	if !exists(path) {
		for _, child := range e.Children {
			if child.XMLName.Local == "fallback" {
				return l.apply(child.Children, from, depth)
			}
		}
		return fmt.Errorf("%s includes %s, which does not exist", from, path)
	}
	return l.file(path, depth+1)
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return !errors.Is(err, fs.ErrNotExist)
}
