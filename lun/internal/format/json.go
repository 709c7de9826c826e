package format

import (
	"bytes"
	"cmp"
	"encoding/json"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// A later program may add fields anywhere. They are found by what is missing when a value is encoded again, and are
// put back into the same objects when it is next stored.

func marshal(v any) []byte {
	p, err := json.Marshal(v)
	if err != nil {
		panic(err) // these types always marshal
	}
	return p
}

// tree decodes valid JSON into maps and lists.
func tree(p []byte) (v any) {
	d := json.NewDecoder(bytes.NewReader(p))
	d.UseNumber()
	_ = d.Decode(&v)
	return v
}

func encodeJSON(v, unknown any) []byte {
	p := marshal(v)
	if unknown == nil {
		return p
	}
	whole := tree(p)
	restore(whole, unknown)
	return marshal(whole)
}

// decodeJSON fills v, of which preamble is a part.
func decodeJSON(p []byte, v any, preamble *Preamble) error {
	if err := json.Unmarshal(p, preamble); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	if preamble.Format < 1 || preamble.Format > Version {
		return fmt.Errorf("%w %d: this hdfslun reads versions up to %d; upgrade it", ErrVersion, preamble.Format, Version)
	}
	if err := preamble.Features.checkRead(); err != nil {
		return err
	}
	if err := json.Unmarshal(p, v); err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	if again := marshal(v); !bytes.Equal(p, again) {
		preamble.unknown = missing(tree(p), tree(again))
	}
	return nil
}

// extras is what one object has that this program does not know.
type extras struct {
	identity string
	fields   map[string]any // unknown as a whole
	inside   map[string]any // for a known field, its *extras, or those of its elements as []*extras
}

// identity tells an object from others that may take its place.
func identity(object map[string]any) string {
	for _, key := range []string{"id", "file", "since"} {
		if value, ok := object[key]; ok {
			return fmt.Sprint(value)
		}
	}
	if lineage, _ := object["lineage"].([]any); len(lineage) > 0 {
		self, _ := lineage[len(lineage)-1].(map[string]any)
		return fmt.Sprint(self["id"])
	}
	return ""
}

// missing returns what stored has and known lacks, or nil.
func missing(stored, known any) any {
	switch stored := stored.(type) {
	case []any:
		known, _ := known.([]any)
		var list []*extras
		for i := range min(len(stored), len(known)) {
			if e, ok := missing(stored[i], known[i]).(*extras); ok {
				list = append(list, e)
			}
		}
		if list != nil {
			return list
		}
	case map[string]any:
		known, _ := known.(map[string]any)
		e := &extras{identity(known), map[string]any{}, map[string]any{}}
		for key, value := range stored {
			if same, ok := known[key]; ok {
				if inner := missing(value, same); inner != nil {
					e.inside[key] = inner
				}
			} else if !spellsKnownField(key, known) {
				e.fields[key] = value
			}
		}
		if len(e.fields)+len(e.inside) > 0 {
			return e
		}
	}
	return nil
}

// spellsKnownField allows for package json, which takes a field's name in any case.
func spellsKnownField(key string, known map[string]any) bool {
	for name := range known {
		if strings.EqualFold(name, key) {
			return true
		}
	}
	return false
}

// restore puts what was missing back into the objects that are still there.
func restore(value, unknown any) {
	switch unknown := unknown.(type) {
	case []*extras:
		byIdentity := map[string]*extras{}
		for _, e := range unknown {
			byIdentity[e.identity] = e
		}
		list, _ := value.([]any)
		for _, element := range list {
			if object, ok := element.(map[string]any); ok && byIdentity[identity(object)] != nil {
				restore(object, byIdentity[identity(object)])
			}
		}
	case *extras:
		object, ok := value.(map[string]any)
		if !ok || identity(object) != unknown.identity {
			return
		}
		for key, inner := range unknown.inside {
			restore(object[key], inner)
		}
		for key, field := range unknown.fields {
			if _, taken := object[key]; !taken {
				object[key] = field
			}
		}
	}
}

// joinUnknown returns the extras of two pages as those of one.
func joinUnknown(a, b any) any {
	first, _ := a.(*extras)
	second, _ := b.(*extras)
	if first == nil || second == nil {
		return cmp.Or(a, b)
	}
	both := &extras{fields: maps.Clone(second.fields), inside: maps.Clone(first.inside)}
	maps.Copy(both.fields, first.fields)
	x, _ := first.inside["snapshots"].([]*extras)
	y, _ := second.inside["snapshots"].([]*extras)
	both.inside["snapshots"] = slices.Concat(x, y)
	return both
}
