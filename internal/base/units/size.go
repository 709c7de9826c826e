package units

import (
	"fmt"
	"math/big"
	"regexp"
	"strconv"
	"strings"
)

// The binary prefixes, in bytes.
const (
	KiB int64 = 1 << (10 * (iota + 1))
	MiB
	GiB
	TiB
	PiB
	EiB
)

const prefixes = "KMGTPE"

var sizePattern = regexp.MustCompile(`^([0-9]{1,20}(?:\.[0-9]{1,20})?) ?(?:([KMGTPEkmgtpe])(?:[iI]?[bB]|[iI])?|[bB])?$`)

// Parse returns the bytes in a size such as 4096, 4K, 4KiB or 1.5T.
func Parse(text string) (int64, error) {
	match := sizePattern.FindStringSubmatch(text)
	if match == nil || match[2] == "" && strings.Contains(match[1], ".") {
		return 0, fmt.Errorf("%.40q is not a size: write it like 4096, 4K, 16MiB or 1.5T", text)
	}
	whole, fraction, _ := strings.Cut(match[1], ".")
	bytes, _ := new(big.Int).SetString(whole+fraction, 10)
	if match[2] != "" {
		bytes.Lsh(bytes, uint(10*(1+strings.Index(prefixes, strings.ToUpper(match[2])))))
	}
	bytes.Quo(bytes, new(big.Int).Exp(big.NewInt(10), big.NewInt(int64(len(fraction))), nil))
	if !bytes.IsInt64() {
		return 0, fmt.Errorf("the size %s is too large: it must be under 8 EiB", text)
	}
	return bytes.Int64(), nil
}

// Format returns a size for people to read, with at most two decimals: "512 B", "16 MiB", "1.5 TiB".
func Format(bytes int64) string {
	value, prefix := float64(bytes), -1
	for ; max(value, -value) >= 1023.995; prefix++ {
		value /= 1024
	}
	if prefix < 0 {
		return strconv.FormatInt(bytes, 10) + " B"
	}
	digits := strings.TrimRight(strconv.FormatFloat(value, 'f', 2, 64), "0")
	return strings.TrimSuffix(digits, ".") + " " + prefixes[prefix:prefix+1] + "iB"
}

// Size is a number of bytes that can be a command-line flag.
type Size int64

// String returns the size exactly, in the largest unit that divides it: "16MiB", "4097".
func (s Size) String() string {
	for i := len(prefixes); i > 0 && s != 0; i-- {
		if unit := Size(1) << (10 * i); s%unit == 0 {
			return strconv.FormatInt(int64(s/unit), 10) + prefixes[i-1:i] + "iB"
		}
	}
	return strconv.FormatInt(int64(s), 10)
}

// Set parses text into s, and leaves s as it was if that fails.
func (s *Size) Set(text string) error {
	bytes, err := Parse(text)
	if err == nil {
		*s = Size(bytes)
	}
	return err
}

// Type names the kind of value in help texts.
func (Size) Type() string { return "SIZE" }
