package format

import "fmt"

// CopyName is the name of a file that holds a copy of a register's value.
type CopyName struct {
	Number uint64 // of the version that it was made for
	Value  uint64 // the value's token
	Parent uint64 // the token of the value that it was to replace
	Nonce  uint64
}

const copyNameLayout = "%016x-%016x-%016x-%016x"

func (n CopyName) String() string {
	return fmt.Sprintf(copyNameLayout, n.Number, n.Value, n.Parent, n.Nonce)
}

// ParseCopyName is the inverse of String.
func ParseCopyName(name string) (n CopyName, ok bool) {
	_, err := fmt.Sscanf(name, copyNameLayout, &n.Number, &n.Value, &n.Parent, &n.Nonce)
	return n, err == nil && n.String() == name
}

// Encode returns the file's bytes.
func (n CopyName) Encode(value []byte) []byte { return Seal(n.Value).AppendTwins(nil, value, 0) }

// Decode returns the value in the file's bytes, and whether it is intact.
func (n CopyName) Decode(p []byte) ([]byte, bool) { return Seal(n.Value).OpenTwins(p, 0) }
