package config

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pelletier/go-toml/v2"
	"github.com/pelletier/go-toml/v2/unstable"
)

// document is a TOML file while it is read. It keeps the first mistake, so that readers need not check each step.
type document struct {
	file  string
	lines map[string]int // by path, as child makes it
	err   error
}

// table is a TOML table that knows the line of each of its keys.
type table struct {
	*document
	path   string
	values map[string]any
}

// child extends a path by a key or an index.
func child[K string | int](path string, key K) string { return fmt.Sprintf("%s/%#v", path, key) }

func parseTOML(file, text string) (table, error) {
	root := table{document: &document{file: file, lines: map[string]int{}}}
	if err := checkTOMLLimits(file, text); err != nil {
		return root, err
	}
	if err := toml.Unmarshal([]byte(text), &root.values); err != nil {
		return root, syntaxError(file, err)
	}
	root.index(text)
	return root, root.err
}

// syntaxError keeps the library's position, but not its words: they quote the text, which may be a secret.
func syntaxError(file string, err error) error {
	at, column := Position{File: file}, 0
	if decodeErr, ok := errors.AsType[*toml.DecodeError](err); ok {
		at.Line, column = decodeErr.Position()
	}
	if strings.Contains(err.Error(), "already") {
		return at.Errorf("this key or table is defined twice")
	}
	return at.Errorf(`not valid TOML at column %d: expected key = "text in straight quotes", a number, true, false, or a [list]`, column)
}

// index records where each key and each element of a list first appears. The text is known to be valid.
func (d *document) index(text string) {
	ix := indexer{document: d, lengths: map[string]int{}}
	for offset := range len(text) {
		if text[offset] == '\n' {
			ix.lineEnds = append(ix.lineEnds, offset)
		}
	}
	var parser unstable.Parser
	parser.Reset([]byte(text))
	section := ""
	for parser.NextExpression() {
		node := parser.Expression()
		if node.Kind == unstable.KeyValue {
			ix.value(ix.key(section, node), node.Value())
		} else {
			section = ix.key("", node)
		}
	}
}

type indexer struct {
	*document
	lineEnds []int
	lengths  map[string]int // of the arrays of tables, so far
	line     int            // of the node that was noted last
}

func (ix *indexer) note(path string, node *unstable.Node) {
	if node.Raw.Length > 0 {
		before, _ := slices.BinarySearch(ix.lineEnds, int(node.Raw.Offset))
		ix.line = before + 1
	}
	if ix.lines[path] == 0 {
		ix.lines[path] = ix.line
	}
	if garbled(string(node.Data)) {
		ix.fail(Position{ix.file, ix.line}, errNotUTF8)
	}
}

// key follows a dotted key from path. An array of tables on the way stands for its last element.
func (ix *indexer) key(path string, node *unstable.Node) string {
	for parts := node.Key(); parts.Next(); {
		path = child(path, string(parts.Node().Data))
		ix.note(path, parts.Node())
		if node.Kind == unstable.ArrayTable && parts.IsLast() {
			ix.lengths[path]++
		}
		if n := ix.lengths[path]; n > 0 {
			path = child(path, n-1)
			ix.note(path, parts.Node())
		}
	}
	return path
}

func (ix *indexer) value(path string, node *unstable.Node) {
	ix.note(path, node)
	for i, children := 0, node.Children(); children.Next(); i++ {
		if inner := children.Node(); node.Kind == unstable.InlineTable {
			ix.value(ix.key(path, inner), inner.Value())
		} else {
			ix.value(child(path, i), inner)
		}
	}
}

func (d *document) fail(at Position, err error) {
	if d.err == nil && err != nil {
		d.err = &Error{At: at, Err: err}
	}
}

func (d *document) position(path string) Position { return Position{d.file, d.lines[path]} }

func (t table) start() Position        { return t.position(t.path) }
func (t table) at(key string) Position { return t.position(child(t.path, key)) }

func (t table) has(key string) bool {
	_, ok := t.values[key]
	return ok
}

// keys returns the table's keys in the order of the file.
func (t table) keys() []string {
	return slices.SortedFunc(maps.Keys(t.values), func(a, b string) int {
		return cmp.Or(cmp.Compare(t.at(a).Line, t.at(b).Line), cmp.Compare(a, b))
	})
}

// only refuses every key but the known ones.
func (t table) only(known ...string) {
	for _, key := range t.keys() {
		if !slices.Contains(known, key) {
			t.fail(t.at(key), unknownKey(key, known))
			return
		}
	}
}

func (t table) need(key, what string) {
	if !t.has(key) {
		t.fail(t.start(), fmt.Errorf("%s needs the key %s", what, strconv.Quote(key)))
	}
}

// each visits the elements of a list, or a lone value as if it were a list of one.
func (t table) each(key string, visit func(path string, value any) error) {
	do := func(path string, value any) {
		if err := visit(path, value); err != nil {
			t.fail(t.position(path), fmt.Errorf("%s: %w", key, err))
		}
	}
	if list, ok := t.values[key].([]any); ok {
		for i, value := range list {
			do(child(child(t.path, key), i), value)
		}
	} else if t.has(key) {
		do(child(t.path, key), t.values[key])
	}
}

// single reports whether key, if it is there, holds no list.
func (t table) single(key string) bool {
	_, isList := t.values[key].([]any)
	if isList {
		t.fail(t.at(key), fmt.Errorf("%s: takes one value, not a list", key))
	}
	return !isList
}

// list hands each of a key's values to parse.
func (t table) list(key string, parse func(text string) error) {
	t.each(key, func(_ string, value any) error {
		text, err := scalar(value)
		if err != nil {
			return err
		}
		return parse(text)
	})
}

// get parses a key's value into dst, if the key is there.
func get[T any](t table, key string, dst *T, parse func(*T, string) error) {
	if t.single(key) {
		t.list(key, func(text string) error { return parse(dst, text) })
	}
}

// getText is get for a name or the like, which must not pass through a number: 0x10 would come out as 16.
func getText(t table, key string, dst *string, parse func(*string, string) error) {
	if _, isText := t.values[key].(string); isText {
		get(t, key, dst, parse)
	} else if t.has(key) {
		t.fail(t.at(key), fmt.Errorf("%s: must be text in quotes", key))
	}
}

func parseText(dst *string, text string) error {
	*dst = text
	return nil
}

// tables visits each table of an array of tables, or a lone one.
func (t table) tables(key string, visit func(table)) {
	t.each(key, func(path string, value any) error {
		values, ok := value.(map[string]any)
		if !ok {
			return errors.New("must be a table, with a [header] or in {braces}")
		}
		visit(table{t.document, path, values})
		return nil
	})
}

// section visits the one table under key, if it is there.
func (t table) section(key string, visit func(table)) {
	if t.single(key) {
		t.tables(key, visit)
	}
}
