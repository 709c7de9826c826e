package conf

import (
	"bytes"
	"encoding/xml"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

const (
	maxFileSize = 16 << 20
	maxDepth    = 16 // of includes
	maxFiles    = 1000
)

type loader struct {
	values map[string]string
	final  map[string]bool
	files  int
}

func newLoader() *loader { return &loader{values: map[string]string{}, final: map[string]bool{}} }

// element is any element. Hadoop takes a property's parts as children or as attributes.
type element struct {
	XMLName  xml.Name
	Attrs    []xml.Attr `xml:",any,attr"`
	Text     string     `xml:",chardata"`
	Children []element  `xml:",any"`
}

// part returns the last one of that name, as Hadoop does.
func (e element) part(name string) string {
	for _, child := range slices.Backward(e.Children) {
		if child.XMLName.Local == name {
			return strings.TrimSpace(child.Text)
		}
	}
	for _, attr := range e.Attrs {
		if attr.Name.Local == name {
			return strings.TrimSpace(attr.Value)
		}
	}
	return ""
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
	if name := root.XMLName.Local; name != "configuration" && name != "property" {
		return fmt.Errorf("%s: the top element is <%s>, not <configuration>", path, name)
	}
	return l.apply([]element{root}, path, depth)
}

func parse(text []byte) (root element, err error) {
	decoded, _, err := transform.Bytes(unicode.BOMOverride(transform.Nop), text)
	if err != nil {
		return root, err
	}
	hadMark := !bytes.Equal(decoded, text)
	d := xml.NewDecoder(bytes.NewReader(decoded))
	d.CharsetReader = func(label string, r io.Reader) (io.Reader, error) {
		if hadMark {
			return r, nil
		}
		charset, err := ianaindex.IANA.Encoding(label)
		if err != nil || charset == nil {
			return nil, errors.New("unknown encoding; save the file as UTF-8")
		}
		return charset.NewDecoder().Reader(r), nil
	}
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
		case "configuration":
			err = l.apply(e.Children, path, depth)
		case "include":
			err = l.include(e, path, depth)
		case "property":
			l.set(e.part("name"), e.part("value"), e.part("final") == "true")
		}
		if err != nil {
			return err
		}
	}
	return nil
}

func (l *loader) set(name, value string, final bool) {
	if name == "" || l.final[name] {
		return
	}
	if value != "" { // an empty value leaves the earlier one, as in Hadoop
		l.values[name] = value
	}
	l.final[name] = final
}

func (l *loader) include(e element, from string, depth int) error {
	path := strings.TrimPrefix(e.part("href"), "file:")
	if strings.Contains(path, "://") {
		return fmt.Errorf("%s includes %s, but only local files can be included", from, path)
	}
	if !filepath.IsAbs(path) {
		path = filepath.Join(filepath.Dir(from), path)
	}
	if _, err := os.Stat(path); errors.Is(err, fs.ErrNotExist) {
		for _, child := range e.Children {
			if child.XMLName.Local == "fallback" {
				return l.apply(child.Children, from, depth)
			}
		}
		return fmt.Errorf("%s includes %s, which does not exist", from, path)
	}
	return l.file(path, depth+1)
}
