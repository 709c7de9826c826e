package conf

import (
	"bytes"
	"cmp"
	"encoding/xml"
	"errors"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/htmlindex"
	"golang.org/x/text/encoding/ianaindex"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// Go's XML decoder wants UTF-8 and version 1.0, and reads no DOCTYPE. This file makes a document into such text.

var (
	declaration = regexp.MustCompile(`^<\?xml\s[^>]*\?>`)
	label       = regexp.MustCompile(`encoding\s*=\s*["']([^"']*)`)
)

// decode returns a document in UTF-8, without its declaration.
func decode(b []byte) (string, error) {
	charset := encoding.Nop
	switch match := label.FindSubmatch(declaration.Find(b)); {
	case bytes.HasPrefix(b, []byte("<\x00")):
		charset = unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	case bytes.HasPrefix(b, []byte("\x00<")):
		charset = unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case match != nil:
		if charset = charsetOf(string(match[1])); charset == nil {
			return "", fmt.Errorf("the encoding %q is unknown; save the file as UTF-8", match[1])
		}
	}
	b, _, err := transform.Bytes(unicode.BOMOverride(charset.NewDecoder()), b)
	head := declaration.Find(b)
	return strings.Repeat("\n", bytes.Count(head, []byte("\n"))) + string(b[len(head):]), err
}

// javaNames turns the spellings that only Java has into registered ones.
var javaNames = strings.NewReplacer("iso8859_", "iso-8859-", "euc_", "euc-", "ms936", "gbk", "cp936", "gbk", "ms950", "big5", "ms949", "euc-kr")

func charsetOf(name string) encoding.Encoding {
	name = javaNames.Replace(strings.ToLower(name))
	if strings.HasPrefix(name, "utf-16") { // the declaration could be read, so the text is not
		return encoding.Nop
	}
	charset, _ := ianaindex.IANA.Encoding(name)
	if charset == nil {
		charset, _ = htmlindex.Get(name)
	}
	return charset
}

const maxEntityDepth = 32

var (
	entityDeclaration = regexp.MustCompile(`<!ENTITY\s+([^\s%]+)\s+(?:"([^"]*)"|'([^']*)'|(SYSTEM|PUBLIC))`)
	character         = regexp.MustCompile(`&#(x[0-9a-fA-F]+|[0-9]+);`)
	// A reference, or one of the stretches in which it would be none.
	reference = regexp.MustCompile(`(?s)<!--.*?-->|<!\[CDATA\[.*?\]\]>|<\?.*?\?>|&[^\s#&;<]+;`)
)

type entity struct {
	text     string
	external bool
}

// entities are those of a DOCTYPE, and what their expansion may still cost.
type entities struct {
	declared map[string]entity
	budget   int
}

// expandEntities replaces the entities that a document declares in itself. It reads nothing else.
func expandEntities(text string) (string, error) {
	d := xml.NewDecoder(strings.NewReader(text))
	for {
		token, err := d.RawToken()
		if _, started := token.(xml.StartElement); started || err != nil {
			return text, nil // the parser reports what is wrong
		}
		if doctype, ok := token.(xml.Directive); ok {
			var out strings.Builder
			out.WriteString(text[:d.InputOffset()])
			err := declare(string(doctype)).expand(&out, text[d.InputOffset():], 0)
			return out.String(), err
		}
	}
}

func declare(doctype string) *entities {
	e := &entities{map[string]entity{}, maxFileSize}
	for _, m := range entityDeclaration.FindAllStringSubmatch(doctype, -1) {
		text := character.ReplaceAllStringFunc(cmp.Or(m[2], m[3]), func(ref string) string {
			digits, hex := strings.CutPrefix(ref[2:len(ref)-1], "x")
			code, _ := strconv.ParseInt(digits, map[bool]int{false: 10, true: 16}[hex], 32)
			return string(rune(code))
		})
		if !strings.Contains(text, "<") { // it may come to stand in an attribute
			text = strings.NewReplacer(`"`, "&quot;", "'", "&apos;").Replace(text)
		}
		if _, taken := e.declared[m[1]]; !taken {
			e.declared[m[1]] = entity{text, m[4] != ""}
		}
	}
	for _, builtIn := range []string{"amp", "lt", "gt", "quot", "apos"} {
		delete(e.declared, builtIn)
	}
	return e
}

func (e *entities) expand(out *strings.Builder, text string, depth int) error {
	done := 0
	for _, at := range reference.FindAllStringIndex(text, -1) {
		name := text[at[0]+1 : at[1]-1]
		found, ok := e.declared[name]
		if !ok || text[at[0]] != '&' {
			continue
		}
		switch e.budget -= len(found.text) + 64; { // an empty one takes time too
		case found.external:
			return fmt.Errorf("the entity &%s; lies outside the file, and is not fetched; use xi:include for a local file", name)
		case e.budget < 0 || depth == maxEntityDepth:
			return errEntities
		}
		out.WriteString(text[done:at[0]])
		if err := e.expand(out, found.text, depth+1); err != nil {
			return err
		}
		done = at[1]
	}
	out.WriteString(text[done:])
	return nil
}

var errEntities = errors.New("the entities of its DOCTYPE grow without bound")
