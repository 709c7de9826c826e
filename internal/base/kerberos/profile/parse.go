package profile

import (
	"errors"
	"strings"
)

const blanks = " \t\r\n\v\f"

// parser reads one file into a tree.
type parser struct {
	root    *node
	include map[string]func(path string) error // by directive
	open    []*node                            // the section, and the subsections that it is in
	brace   bool                               // the last line named a subsection, and this one must open it
}

// parse returns the number of the line that is wrong.
func (p *parser) parse(text string) (number int, err error) {
	// MIT's parser takes a byte-order mark for text, and so loses the first section without a word.
	for line := range strings.Lines(strings.TrimPrefix(text, "\ufeff")) {
		number++
		if err := p.line(line); err != nil {
			return number, err
		}
	}
	return 0, nil
}

func (p *parser) line(line string) error {
	directive, argument := line, ""
	if at := strings.IndexAny(line, blanks); at > 0 {
		directive, argument = line[:at], strings.TrimRight(strings.TrimLeft(line[at:], blanks), "\r\n")
	}
	text := strings.TrimRight(strings.TrimLeft(line, blanks), "\r\n")
	switch include := p.include[directive]; {
	case include != nil:
		return include(argument)
	case p.open == nil && directive == "module":
		return errors.New("the settings come from a loadable module, which only MIT's library can run")
	case p.open == nil && line[0] != '[': // whatever comes before the first section is a remark
		return nil
	case p.brace:
		if p.brace = false; !strings.HasPrefix(text, "{") {
			return errors.New("the line before has no value, so this one must start with {")
		}
		return nil
	case text == "" || text[0] == '#' || text[0] == ';':
		return nil
	case text[0] == '[':
		return p.heading(text[1:])
	case text[0] == '}':
		return p.close(text[1:])
	}
	return p.relation(text)
}

func (p *parser) heading(text string) error {
	name, rest, closed := strings.Cut(text, "]")
	rest, final := strings.CutPrefix(rest, "*")
	switch {
	case len(p.open) > 1:
		return errors.New("a section starts before the last { is closed")
	case !closed || strings.Trim(rest, blanks) != "":
		return errors.New("expected [SECTION] and nothing after it")
	}
	section := p.root.section(name)
	p.open, section.final = []*node{section}, section.final || final
	return nil
}

func (p *parser) close(rest string) error {
	if len(p.open) < 2 {
		return errors.New("this } closes nothing")
	}
	last := p.open[len(p.open)-1]
	p.open, last.final = p.open[:len(p.open)-1], last.final || strings.HasPrefix(rest, "*")
	return nil
}

func (p *parser) relation(text string) error {
	tag, value, found := strings.Cut(text, "=")
	if tag = strings.TrimRight(tag, blanks); !found || tag == "" || strings.ContainsAny(tag, blanks) {
		return errors.New("expected NAME = VALUE")
	}
	tag, _, final := strings.Cut(tag, "*")
	in := p.open[len(p.open)-1]
	switch value = strings.TrimLeft(value, blanks); {
	case strings.HasPrefix(value, `"`):
		in.values[tag] = append(in.values[tag], unquote(value[1:]))
	case value == "" || strings.TrimRight(value, blanks) == "{":
		section := in.section(tag)
		p.open, p.brace, section.final = append(p.open, section), value == "", section.final || final
	default: // a # in it is no remark
		in.values[tag] = append(in.values[tag], strings.TrimRight(value, blanks))
	}
	return nil
}

// unquote reads up to the closing quote, or to the end.
func unquote(text string) string {
	var value []byte
	for i := 0; i < len(text) && text[i] != '"'; i++ {
		c := text[i]
		if c == '\\' && i+1 < len(text) {
			i++
			c = text[i]
			if at := strings.IndexByte("ntb", c); at >= 0 {
				c = "\n\t\b"[at]
			}
		}
		value = append(value, c)
	}
	return string(value)
}
