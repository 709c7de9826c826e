package units

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"time"
)

// Day is 24 hours, whatever the calendar does.
const Day = 24 * time.Hour

// Duration is a length of time that can be a command-line flag: 90s, 1h30m, 7d, 1d12h, or 0.
type Duration time.Duration

var daysPattern = regexp.MustCompile(`^([0-9]{1,9}(?:\.[0-9]{1,9})?)d(.*)$`)

// Set parses text into d, and leaves d as it was if that fails.
func (d *Duration) Set(text string) error {
	var days float64
	rest := text
	if match := daysPattern.FindStringSubmatch(text); match != nil {
		days, _ = strconv.ParseFloat(match[1], 64)
		rest = "0s" + match[2]
	}
	parsed, err := time.ParseDuration(rest)
	if err != nil || parsed < 0 {
		return fmt.Errorf("%.40q is not a length of time: write it like 90s, 1h or 7d", text)
	}
	if days*float64(Day)+float64(parsed) >= math.MaxInt64 {
		return fmt.Errorf("the time %s is too long: it must be under 292 years", text)
	}
	*d = Duration(time.Duration(days*float64(Day)) + parsed)
	return nil
}

func (d Duration) String() string {
	if length := time.Duration(d); length == 0 || length%Day != 0 {
		return length.String()
	}
	return fmt.Sprintf("%dd", time.Duration(d)/Day)
}

// Type names the kind of value in help texts.
func (Duration) Type() string { return "TIME" }
