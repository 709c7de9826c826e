package wire

import (
	"encoding/base64"
	"encoding/hex"
	"errors"
	"fmt"
	"strconv"
	"strings"
)

// MaxText is the most text that a login or a Text Request may have, over all its PDUs.
const MaxText = 64 << 10

const maxKeyLength = 63

// Pair is one key of a login or text PDU.
type Pair struct{ Key, Value string }

// Text is the keys of a request or a response, in order (RFC 7143, 6.1).
type Text []Pair

// ParseText decodes key=value pairs, each ended by a zero byte. Its errors do
// not quote the text, which may hold a response to a challenge.
func ParseText(b []byte) (Text, error) {
	if len(b) > 0 && b[len(b)-1] != 0 {
		return nil, errors.New("the text does not end with a zero byte")
	}
	var text Text
	for item := range strings.SplitSeq(string(b), "\x00") {
		if item == "" {
			continue
		}
		key, value, ok := strings.Cut(item, "=")
		if !ok || key == "" || len(key) > maxKeyLength {
			return nil, fmt.Errorf("item %d of the text is not key=value", len(text)+1)
		}
		text = append(text, Pair{key, value})
	}
	return text, nil
}

// Get returns the first value of key.
func (t Text) Get(key string) (string, bool) {
	for _, p := range t {
		if p.Key == key {
			return p.Value, true
		}
	}
	return "", false
}

// Add appends a pair.
func (t *Text) Add(key, value string) { *t = append(*t, Pair{key, value}) }

// Bytes encodes t.
func (t Text) Bytes() (b []byte) {
	for _, p := range t {
		b = fmt.Appendf(b, "%s=%s\x00", p.Key, p.Value)
	}
	return b
}

// ParseNumber decodes a decimal or hexadecimal value from least to most.
func ParseNumber(s string, least, most int) (int, bool) {
	digits, base := s, 10
	if rest, ok := strings.CutPrefix(strings.ToLower(s), "0x"); ok {
		digits, base = rest, 16
	}
	n, err := strconv.ParseUint(digits, base, 31)
	return int(n), err == nil && int(n) >= least && int(n) <= most
}

// ParseBinary decodes a hexadecimal or base64 value that is not empty.
func ParseBinary(s string) ([]byte, bool) {
	if len(s) < 3 {
		return nil, false
	}
	var b []byte
	var err error
	switch digits := s[2:]; strings.ToLower(s[:2]) {
	case "0x":
		b, err = hex.DecodeString(strings.Repeat("0", len(digits)%2) + digits)
	case "0b":
		b, err = base64.StdEncoding.DecodeString(digits)
	}
	return b, err == nil && len(b) > 0
}

// FormatBinary encodes a binary value.
func FormatBinary(b []byte) string { return "0x" + hex.EncodeToString(b) }
