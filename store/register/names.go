package register

import (
	"fmt"
	"path"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/store"
)

// TemporaryPrefix starts the name of a directory that is being built or taken apart.
const TemporaryPrefix = ".tmp~"

// IsTemporary reports whether a directory entry is work in progress, or what a crash left of it.
func IsTemporary(name string) bool {
	return strings.HasPrefix(path.Base(name), TemporaryPrefix)
}

func temporaryDir(key string, v State, purpose string) string {
	return path.Join(path.Dir(key), fmt.Sprintf("%s%016x-%s", TemporaryPrefix, v.Token, purpose))
}

func versionDir(key string, v State) string {
	fields := []uint64{v.Number, v.Token, v.Value}
	if v.Note != (State{}).Note {
		fields = append(fields, v.Note[:]...)
	}
	return key + "/" + formatName("v", fields...)
}

func formatName(kind string, fields ...uint64) string {
	name := []byte(kind)
	for _, field := range fields {
		name = fmt.Appendf(name, "-%016x", field)
	}
	return string(name)
}

// parseName is the inverse of formatName.
func parseName(name, kind string, fields ...*uint64) bool {
	parts := strings.Split(name, "-")
	if parts[0] != kind || len(parts) != 1+len(fields) {
		return false
	}
	for i, part := range parts[1:] {
		n, err := strconv.ParseUint(part, 16, 64)
		if err != nil || part != fmt.Sprintf("%016x", n) {
			return false
		}
		*fields[i] = n
	}
	return true
}

func parseState(name string) (v State, ok bool) {
	ok = parseName(name, "v", &v.Number, &v.Token, &v.Value) ||
		parseName(name, "v", &v.Number, &v.Token, &v.Value, &v.Note[0], &v.Note[1], &v.Note[2])
	return v, ok
}

// valueName is the name of a value file.
type valueName struct {
	holder, nonce, token, length uint64
}

func (n valueName) String() string {
	return formatName("value", n.holder, n.nonce, n.token, n.length)
}

func parseValueName(name string) (n valueName, ok bool) {
	ok = parseName(name, "value", &n.holder, &n.nonce, &n.token, &n.length)
	return n, ok && n.length <= store.MaxValue
}
