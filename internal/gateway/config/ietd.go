package config

import (
	"errors"
	"fmt"
	"path"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/target"
)

// idleKeys are the keys of ietd.conf that have no effect here, each with the reason.
var idleKeys = map[string]string{
	"MaxConnections":      "a session has one connection",
	"DefaultTime2Retain":  "the tasks of a lost connection are not kept",
	"DataPDUInOrder":      "data is always in order",
	"DataSequenceInOrder": "data is always in order",
	"ErrorRecoveryLevel":  "the level is always 0",
	"OFMarker":            "there are no markers",
	"IFMarker":            "there are no markers",
	"OFMarkInt":           "there are no markers",
	"IFMarkInt":           "there are no markers",
	"Type":                "every LUN is a disk",
	"Wthreads":            "there is no pool of threads to size",
	"iSNSServer":          "targets are not registered with iSNS",
	"iSNSAccessControl":   "targets are not registered with iSNS",
}

func ietdKeys() []string {
	keys := []string{"Target", "Lun", "Alias", "IncomingUser", "OutgoingUser"}
	for _, p := range params {
		keys = append(keys, p.ietd)
	}
	for key := range idleKeys {
		keys = append(keys, key)
	}
	slices.Sort(keys)
	return keys
}

// canonical returns the known key that word spells in any letter case.
func canonical(word string, known []string) (string, bool) {
	i := slices.IndexFunc(known, func(key string) bool { return strings.EqualFold(key, word) })
	if i < 0 {
		return "", false
	}
	return known[i], true
}

// ietdReader reads the configuration of the iSCSI Enterprise Target.
type ietdReader struct {
	*File
	keys     []string
	auth     *target.Auth      // of the current section
	params   *target.Params    // likewise
	target   *Target           // nil in the global section
	lastUser Position          // of the current section
	paths    map[string]string // by LUN name
}

func (f *File) readIETD(text string) error {
	r := ietdReader{File: f, keys: ietdKeys(), auth: &f.Discovery, params: &f.Defaults.Params, paths: map[string]string{}}
	lines := logicalLines(f.Path, text)
	if err := checkLineLimits(lines); err != nil {
		return err
	}
	for _, l := range lines {
		word, rest := cutWord(l.text)
		if strings.EqualFold(word, "Target") {
			if err := r.endSection(); err != nil {
				return err
			}
		}
		if err := r.readLine(l, word, rest); err != nil {
			return l.at.Errorf("%w", err)
		}
	}
	if err := r.endSection(); err != nil {
		return err
	}
	return f.readAccessLists()
}

func (r *ietdReader) endSection() error {
	if r.target != nil && len(r.target.LUNs) == 0 {
		r.warn(r.target.At, "target %s has no LUN yet", r.target.Name)
	}
	if r.auth.Outgoing.User != "" && len(r.auth.Incoming) == 0 {
		r.warn(r.lastUser, "OutgoingUser has no effect without an IncomingUser")
		r.auth.Outgoing = target.Credential{}
	}
	if err := r.checkAuth(r.lastUser, *r.auth); err != nil {
		return r.lastUser.Errorf("%w", err)
	}
	return nil
}

// remark is the end of a line, from a word that starts with #.
var remark = regexp.MustCompile(`(^|\s+)#.*`)

func (r *ietdReader) readLine(l line, word, value string) error {
	key, known := canonical(word, r.keys)
	isUser := key == "IncomingUser" || key == "OutgoingUser"
	if !isUser { // a secret may start with #
		value = remark.ReplaceAllString(value, "")
	}
	switch {
	case garbled(word), garbled(value) && !isUser:
		return errNotUTF8
	case value == "" && (isUser || key == "Alias"):
		r.warn(l.at, "%s has no value, and so no effect", key)
		return nil
	case !known && value == "":
		return errors.New("a word alone on a line: expected a key and its value") // it may be a secret that wrapped
	case !known:
		return unknownKey(word, r.keys)
	case value == "":
		return fmt.Errorf("%s needs a value", key)
	case r.target == nil && (key == "Lun" || key == "Alias"):
		return fmt.Errorf("%s belongs after a Target line", key)
	}
	if err := r.set(l.at, key, value); err != nil {
		return fmt.Errorf("%s: %w", key, err)
	}
	return nil
}

func (r *ietdReader) set(at Position, key, value string) error {
	if i := slices.IndexFunc(params, func(p param) bool { return p.ietd == key }); i >= 0 {
		return r.setParam(at, params[i], value)
	}
	first, _ := cutWord(value) // IET looks no further
	switch key {
	case "Target":
		r.Targets = append(r.Targets, Target{At: at, Policy: Policy{Params: r.Defaults.Params}})
		r.target = &r.Targets[len(r.Targets)-1]
		r.auth, r.params = &r.target.Auth, &r.target.Params
		return parseTargetName(&r.target.Name, first)
	case "Alias":
		r.target.Alias = value
	case "Lun":
		return r.readLUN(at, value)
	case "IncomingUser", "OutgoingUser":
		return r.readUser(at, key, value)
	default:
		if key == "iSNSAccessControl" && !strings.EqualFold(first, "No") {
			return errors.New("iSNS is not supported, and going on without its access control would open the targets: " +
				"list the initiators in initiators.allow, and remove this line")
		}
		r.warnOnce(at, "%s has no effect: %s", key, idleKeys[key])
	}
	return nil
}

// ietdRanges are the bounds to which IET brings a number.
var ietdRanges = map[string][2]int64{
	"MaxRecvDataSegmentLength": {512, 1<<24 - 1}, "MaxXmitDataSegmentLength": {512, 1<<24 - 1},
	"MaxBurstLength": {512, 1<<24 - 1}, "FirstBurstLength": {512, 1<<24 - 1},
	"MaxOutstandingR2T": {1, 65535}, "MaxSessions": {0, 65535}, "QueuedCommands": {1, 256}, "DefaultTime2Wait": {0, 3600},
}

var spacedComma = regexp.MustCompile(`\s*,\s*`)

func (r *ietdReader) setParam(at Position, p param, value string) error {
	value, _ = cutWord(spacedComma.ReplaceAllString(value, ","))
	if n, err := strconv.ParseInt(value, 0, 64); err == nil && n >= 0 { // as in C, 0x10 and 020 are 16
		if bounds, ok := ietdRanges[p.ietd]; ok && (n < bounds[0] || n > bounds[1]) {
			n = min(max(n, bounds[0]), bounds[1])
			r.warn(at, "%s is out of range, and is taken as %d", p.ietd, n)
		}
		value = strconv.FormatInt(n, 10)
	}
	err := p.set(r.params, value)
	for _, digest := range []*target.Digest{&r.params.HeaderDigest, &r.params.DataDigest} {
		if *digest == target.DigestCRC32C { // IET never insists
			*digest = target.DigestCRC32CIfOffered
		}
	}
	return err
}

func (r *ietdReader) readUser(at Position, key, value string) error {
	words := strings.Fields(value)
	switch {
	case len(words) < 2:
		return errors.New("expected a name and a secret")
	case garbled(words[0] + words[1]):
		return errNotUTF8
	case len(words) > 2 && words[2][0] != '#':
		r.warn(at, "the secret ends at the first space, and the words after it are ignored")
	}
	c := target.Credential{User: words[0], Secret: words[1]}
	if key == "IncomingUser" {
		r.auth.Incoming = append(r.auth.Incoming, c)
	} else {
		if r.auth.Outgoing.User != "" {
			r.warn(at, "this OutgoingUser replaces the one before it")
		}
		r.auth.Outgoing = c
	}
	r.lastUser = at
	r.warnOfShortSecret(at, c)
	r.warnIfPublic(at, r.Path)
	return nil
}

var lunKeys = []string{"Path", "Type", "IOMode", "ScsiId", "ScsiSN", "BlockSize", "Sectors"}

var secondOption = regexp.MustCompile(`\s.*=`)

func (r *ietdReader) readLUN(at Position, value string) error {
	l := LUN{At: at, MustExist: true, WriteCache: new(false)}
	number, options := cutWord(value)
	if parseCount(&l.Number, number) != nil {
		return errors.New("expected a number, then Path=... and other options with commas between")
	}
	seen := map[string]bool{}
	for option := range strings.SplitSeq(options, ",") {
		if strings.TrimSpace(option) == "" {
			continue
		}
		word, text, ok := strings.Cut(option, "=")
		word, text = strings.TrimSpace(word), strings.TrimSpace(text)
		key, known := canonical(word, lunKeys)
		switch {
		case !ok || text == "":
			return errors.New("each option is Key=value")
		case !known:
			return unknownKey(word, lunKeys)
		case seen[key]:
			return fmt.Errorf("%s is given twice", key)
		case secondOption.MatchString(text):
			return fmt.Errorf("a comma is missing after %s", key)
		}
		seen[key] = true
		if err := r.setLUN(&l, key, text); err != nil {
			return fmt.Errorf("%s: %w", key, err)
		}
	}
	if !seen["Path"] {
		return errors.New("it needs Path=..., whose last element names the LUN")
	}
	r.target.LUNs = append(r.target.LUNs, l)
	return nil
}

func (r *ietdReader) setLUN(l *LUN, key, text string) error {
	lower, _ := cutWord(strings.ToLower(text))
	switch key {
	case "Path":
		return r.setPath(l, path.Clean(text))
	case "ScsiId":
		l.SCSIID = text
	case "ScsiSN":
		l.Serial = text
	case "BlockSize":
		return parseSectorSize(&l.SectorSize, lower)
	case "IOMode":
		if lower != "wt" && lower != "wb" && lower != "ro" {
			return errors.New("must be wt, wb or ro")
		}
		*l.WriteCache, l.ReadOnly = lower == "wb", lower == "ro"
	default: // Type, and Sectors, which is the size of a nullio LUN
		if key == "Sectors" || lower == "nullio" {
			return errors.New("a nullio LUN keeps no data, and is not supported")
		}
		if lower != "fileio" && lower != "blockio" {
			return errors.New("must be fileio or blockio")
		}
	}
	return nil
}

var notInNames = regexp.MustCompile(`[^a-z0-9._-]+`)

// setPath names the LUN after the last element of file, in the letters that a name may have.
func (r *ietdReader) setPath(l *LUN, file string) error {
	name := strings.TrimLeft(notInNames.ReplaceAllString(strings.ToLower(path.Base(file)), "-"), "._-")
	if other, ok := r.paths[name]; ok && other != file {
		return fmt.Errorf("%q and %q would both be the LUN %q: give one of them another last element", other, file, name)
	}
	r.paths[name] = file
	if err := parseName(&l.Name, name); err != nil {
		return fmt.Errorf("its last element names the LUN: %w", err)
	}
	return nil
}
