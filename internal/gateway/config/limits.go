package config

import (
	"fmt"

	"github.com/pelletier/go-toml/v2/unstable"
)

// The limits of one file. They keep a read to a moment and a few MiB, whatever the file holds.
const (
	maxFileSize  = 4 << 20 // in case its name is that of a disk image
	maxKeys      = 20_000  // in an ietd.conf or an access list, lines that are no comments
	maxValues    = 100_000
	maxDepth     = 16 // the parts of a key, and the lists and tables around a value
	maxKeyLength = 256
	maxLineBytes = 64 << 10 // of an ietd.conf or an access list
)

// tally measures a TOML file before it is decoded, which takes time and memory by the square of its keys.
type tally struct{ keys, values int }

// checkTOMLLimits leaves a mistake of syntax to the decoder.
func checkTOMLLimits(file, text string) error {
	var parser unstable.Parser
	var t tally
	for parser.Reset([]byte(text)); parser.NextExpression(); {
		if err := t.entry(parser.Expression(), 0); err != nil {
			key := parser.Expression().Key()
			key.Next()
			return Position{file, parser.Shape(key.Node().Raw).Start.Line}.Errorf("%w", err)
		}
	}
	return nil
}

// entry counts a table's header, or a key with its value.
func (t *tally) entry(node *unstable.Node, depth int) error {
	for parts := node.Key(); parts.Next(); {
		if depth++; depth > maxDepth {
			return errTooDeep
		}
		if len(parts.Node().Data) > maxKeyLength {
			return fmt.Errorf("a key is longer than the limit of %d bytes", maxKeyLength)
		}
	}
	if t.keys++; t.keys > maxKeys {
		return fmt.Errorf("the file has more than the limit of %d keys", maxKeys)
	}
	if node.Kind != unstable.KeyValue {
		return nil
	}
	return t.value(node.Value(), depth)
}

var errTooDeep = fmt.Errorf("keys, lists and tables are nested deeper than the limit of %d levels", maxDepth)

func (t *tally) value(node *unstable.Node, depth int) (err error) {
	if t.values++; t.values > maxValues {
		return fmt.Errorf("the file has more than the limit of %d values", maxValues)
	}
	if depth > maxDepth {
		return errTooDeep
	}
	for children := node.Children(); err == nil && children.Next(); {
		if node.Kind == unstable.InlineTable {
			err = t.entry(children.Node(), depth)
		} else {
			err = t.value(children.Node(), depth+1)
		}
	}
	return err
}

func checkLineLimits(lines []line) error {
	for i, l := range lines {
		if i == maxKeys {
			return l.at.Errorf("the file has more than the limit of %d settings", maxKeys)
		}
		if len(l.text) > maxLineBytes {
			return l.at.Errorf("the line is longer than the limit of %d KiB", maxLineBytes>>10)
		}
	}
	return nil
}
