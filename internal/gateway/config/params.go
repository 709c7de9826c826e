package config

import (
	"errors"
	"strconv"
	"strings"
	"time"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/target"
)

// param is a negotiation limit, with its key in each of the two formats.
type param struct {
	toml, ietd string
	parse      func(p *target.Params, text string) error
}

var params = []param{
	{"header-digest", "HeaderDigest", func(p *target.Params, s string) error { return parseDigest(&p.HeaderDigest, s) }},
	{"data-digest", "DataDigest", func(p *target.Params, s string) error { return parseDigest(&p.DataDigest, s) }},
	{"initial-r2t", "InitialR2T", func(p *target.Params, s string) error { return parseSwitch(&p.InitialR2T, s) }},
	{"immediate-data", "ImmediateData", func(p *target.Params, s string) error {
		var on bool
		err := parseSwitch(&on, s)
		p.NoImmediateData = !on
		return err
	}},
	{"max-recv-data-segment-length", "MaxRecvDataSegmentLength",
		func(p *target.Params, s string) error { return parseLength(&p.MaxRecvDataSegmentLength, s) }},
	{"max-xmit-data-segment-length", "MaxXmitDataSegmentLength",
		func(p *target.Params, s string) error { return parseLength(&p.MaxXmitDataSegmentLength, s) }},
	{"max-burst-length", "MaxBurstLength", func(p *target.Params, s string) error { return parseLength(&p.MaxBurstLength, s) }},
	{"first-burst-length", "FirstBurstLength", func(p *target.Params, s string) error { return parseLength(&p.FirstBurstLength, s) }},
	{"max-outstanding-r2t", "MaxOutstandingR2T", func(p *target.Params, s string) error { return parseCount(&p.MaxOutstandingR2T, s) }},
	{"queued-commands", "QueuedCommands", func(p *target.Params, s string) error { return parseCount(&p.QueuedCommands, s) }},
	{"max-sessions", "MaxSessions", func(p *target.Params, s string) error { return parseCount(&p.MaxSessions, s) }},
	{"default-time2wait", "DefaultTime2Wait", func(p *target.Params, s string) error { return parseSeconds(&p.DefaultTime2Wait, s) }},
	{"nop-timeout", "NOPTimeout", func(p *target.Params, s string) error { return parseSeconds(&p.NOPTimeout, s) }},
	{"nop-interval", "NOPInterval", func(p *target.Params, s string) error {
		err := parseSeconds(&p.NOPInterval, s)
		if p.NOPInterval == 0 {
			p.NOPInterval = -time.Second // never
		}
		return err
	}},
}

// set checks the value by itself, so that the error has its line, and then stores it.
func (k param) set(p *target.Params, text string) error {
	var alone target.Params
	if err := k.parse(&alone, text); err != nil {
		return err
	}
	if err := alone.Validate(); err != nil {
		return err
	}
	return k.parse(p, text)
}

func parseDigest(d *target.Digest, text string) error {
	var none, crc bool
	for word := range strings.SplitSeq(strings.ToLower(text), ",") {
		switch strings.TrimSpace(word) {
		case "none":
			none = true
		case "crc32c":
			crc = true
		default:
			return errors.New("must be CRC32C, None, or both with a comma between")
		}
	}
	switch {
	case none && crc:
		*d = target.DigestAny
	case crc:
		*d = target.DigestCRC32C
	default:
		*d = target.DigestNone
	}
	return nil
}

func parseSwitch(on *bool, text string) error {
	switch strings.ToLower(text) {
	case "yes", "true", "on":
		*on = true
	case "no", "false", "off":
		*on = false
	default:
		return errors.New("must be true or false (yes or no, on or off)")
	}
	return nil
}

func parseCount(n *int, text string) error {
	parsed, err := strconv.ParseUint(text, 10, 31)
	if err != nil {
		return errors.New("must be a whole number, 0 or more")
	}
	*n = int(parsed)
	return nil
}

func parseSize(size *int64, text string) (err error) {
	if *size, err = units.Parse(text); err != nil || *size == 0 {
		return errors.New("must be a size above 0, such as 4096, 64K or 1.5T")
	}
	return nil
}

// RoundLUNSize rounds a size up to a whole block, if it was written with a fraction, as in 1.1G, and ends inside a sector.
func RoundLUNSize(size int64, written string) int64 {
	if strings.Contains(written, ".") && size%512 != 0 && size < lun.MaxSize {
		size += lun.BlockSize - size%lun.BlockSize
	}
	return size
}

func parseLength(n *int, text string) error {
	var size int64
	err := parseSize(&size, text)
	*n = int(min(size, 1<<30)) // far past every limit, yet within an int
	return err
}

func parseSeconds(d *time.Duration, text string) (err error) {
	if _, err := strconv.ParseUint(text, 10, 31); err == nil {
		text += "s"
	}
	if *d, err = time.ParseDuration(text); err != nil || *d < 0 {
		return errors.New("must be a number of seconds, or a time such as 15s")
	}
	return nil
}

func parseSectorSize(size *int, text string) error {
	if parseLength(size, text) != nil || *size != 512 && *size != 4096 {
		return errors.New("must be 512 or 4096")
	}
	return nil
}
