package config

import (
	"errors"
	"fmt"
	"maps"
	"reflect"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

// setting is a top-level key of a TOML file, which stands for the flag of that name.
type setting struct {
	key   string
	value any
	at    Position
}

// SetFlags sets each flag that the file has a key for, unless the command line has set it.
func (f *File) SetFlags(flags *pflag.FlagSet) error {
	known := slices.Clone(sections)
	flags.VisitAll(func(flag *pflag.Flag) {
		if flag.Name != "config" && flag.Name != "help" {
			known = append(known, flag.Name)
		}
	})
	for _, s := range f.settings {
		if !slices.Contains(known, s.key) {
			return s.at.Errorf("%w", unknownKey(s.key, known))
		}
		flag := flags.Lookup(s.key)
		if flag.Changed {
			continue
		}
		if err := setFlag(flag, s.value); err != nil {
			return s.at.Errorf("%s: %w", s.key, err)
		}
	}
	return nil
}

func setFlag(flag *pflag.Flag, value any) error {
	values, isList := value.([]any)
	if !isList {
		values = []any{value}
	} else if _, repeats := flag.Value.(pflag.SliceValue); !repeats {
		return errors.New("takes one value, not a list")
	} else if len(values) == 0 {
		return errors.New("an empty list could mean none or the default: fill it, or remove the key")
	}
	for _, v := range values {
		text, err := scalar(v)
		if err != nil {
			return err
		}
		if on, isBool := v.(bool); isBool && flag.Value.Type() != "bool" {
			if flag.DefValue != "on" && flag.DefValue != "off" {
				return errors.New("is no switch: give its value in quotes, or remove the key")
			}
			text = map[bool]string{true: "on", false: "off"}[on]
		}
		if err := flag.Value.Set(text); err != nil {
			return reword(flag, err)
		}
		flag.Changed = true
	}
	return nil
}

// reword replaces the standard library's words for pflag's own types.
func reword(flag *pflag.Flag, err error) error {
	switch kind := flag.Value.Type(); {
	case kind == "bool":
		return errors.New("must be true or false")
	case kind == "duration":
		return errors.New(`must be a time such as "10s"`)
	case strings.HasPrefix(kind, "int"), strings.HasPrefix(kind, "uint"):
		return errors.New("must be a whole number")
	}
	return err
}

// scalar returns a single TOML value as it would be typed on a command line.
func scalar(value any) (string, error) {
	switch value.(type) {
	case string, bool, int64:
		return fmt.Sprint(value), nil
	case float64: // 1.10 would come out as 1.1
		return "", errors.New("must be a whole number, or text in quotes")
	}
	return "", errors.New("must be one value: text in quotes, a number, true or false")
}

// ChangedFlags names the top-level keys that differ between f and old.
func (f *File) ChangedFlags(old *File) []string {
	before := map[string]any{}
	for _, s := range old.settings {
		before[s.key] = s.value
	}
	var changed []string
	for _, s := range f.settings {
		if !reflect.DeepEqual(before[s.key], s.value) {
			changed = append(changed, s.key)
		}
		delete(before, s.key)
	}
	if f.ZooKeeperAuth != old.ZooKeeperAuth {
		changed = append(changed, "zookeeper-auth")
	}
	changed = slices.AppendSeq(changed, maps.Keys(before))
	slices.Sort(changed)
	return changed
}
