package units

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Portion is a size, or a share of some whole, that can be a command-line flag: 10T or 5%. At most one field is set.
type Portion struct {
	Bytes int64
	Share float64 // below 1
}

var percentPattern = regexp.MustCompile(`^([0-9]{1,2}(?:\.[0-9]{1,6})?) ?%$`)

// Set parses text into p, and leaves p as it was if that fails.
func (p *Portion) Set(text string) error {
	if match := percentPattern.FindStringSubmatch(text); match != nil {
		percent, _ := strconv.ParseFloat(match[1], 64)
		*p = Portion{Share: percent / 100}
		return nil
	}
	bytes, err := Parse(text)
	switch {
	case strings.Contains(text, "%"):
		return fmt.Errorf("%.40q is not a percentage below 100: write it like 5%% or 2.5%%", text)
	case err != nil:
		return fmt.Errorf("%w, or like 5%%", err)
	case bytes > 0 && bytes <= 100:
		return fmt.Errorf("%s would be that many bytes: write %[1]s%% or %[1]sG", text)
	}
	*p = Portion{Bytes: bytes}
	return nil
}

func (p Portion) String() string {
	if p.Share > 0 {
		return strconv.FormatFloat(100*p.Share, 'f', -1, 32) + "%"
	}
	return Size(p.Bytes).String()
}

// Type names the kind of value in help texts.
func (Portion) Type() string { return "SIZE|PERCENT" }
