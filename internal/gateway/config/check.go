package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/target"
)

// minSecret is the length that RFC 7143, section 9.2.1, asks of a CHAP secret, and that Windows insists on.
const minSecret = 12

// check finds the mistakes that lie between lines, whichever format they came in.
func (f *File) check() error {
	targets := map[string]Position{}
	disks := map[string]Position{}
	for _, t := range f.Targets {
		if first, ok := targets[t.Name]; ok {
			return t.At.Errorf("target %s is defined already, on line %d", t.Name, first.Line)
		}
		targets[t.Name] = t.At
		if err := checkLUNs(t, disks); err != nil {
			return err
		}
		whole := target.Target{Name: t.Name, Alias: t.Alias, Auth: t.Auth, Params: t.Params}
		if err := (target.Config{Targets: []target.Target{whole}}).Validate(); err != nil {
			return t.At.Errorf("%w", err)
		}
	}
	f.warnOfMirroredSecrets()
	return nil
}

// warnOfMirroredSecrets finds a secret that the gateway proves in one place and asks for in another. Whoever gets
// a challenge at the second can have the first answer it (RFC 7143, 9.2.1).
func (f *File) warnOfMirroredSecrets() {
	type place struct {
		name string
		at   Position
		auth target.Auth
	}
	places := []place{{"discovery", Position{File: f.Path}, f.Discovery}}
	for _, t := range f.Targets {
		places = append(places, place{"target " + t.Name, t.At, t.Auth})
	}
	places = append(places, place{"[defaults]", Position{File: f.Path}, f.Defaults.Auth})
	askedBy := map[string]string{}
	for _, p := range slices.Backward(places) {
		for _, c := range p.auth.Incoming {
			askedBy[c.Secret] = p.name
		}
	}
	for _, p := range places {
		if other := askedBy[p.auth.Outgoing.Secret]; other != "" && other != p.name && !isMirrored(p.auth) {
			f.warnOfRisk(p.at, "the outgoing CHAP secret of %s is an incoming one of %s, which lets an initiator of the first "+
				"into the second: change one of them", p.name, other)
		}
	}
}

func isMirrored(auth target.Auth) bool {
	return slices.ContainsFunc(auth.Incoming, func(c target.Credential) bool { return c.Secret == auth.Outgoing.Secret })
}

// checkLUNs adds t's LUNs to disks, which has those of the targets before it.
func checkLUNs(t Target, disks map[string]Position) error {
	numbers := map[int]Position{}
	for _, l := range t.LUNs {
		if first, ok := numbers[l.Number]; ok {
			return l.At.Errorf("the target has a LUN number %d already, on line %d", l.Number, first.Line)
		}
		numbers[l.Number] = l.At
		alone := target.Target{Name: t.Name, LUNs: []target.LUN{{Number: l.Number, Serial: l.Serial, SCSIID: l.SCSIID}}}
		if err := (target.Config{Targets: []target.Target{alone}}).Validate(); err != nil {
			return l.At.Errorf("%w", err)
		}
		if l.Snapshot != "" {
			continue
		}
		if first, ok := disks[l.Name]; ok {
			return l.At.Errorf("LUN %q is served already, on line %d: a LUN belongs to one target", l.Name, first.Line)
		}
		disks[l.Name] = l.At
	}
	return nil
}

// checkAuth checks a complete set of CHAP users, the last of which was given at at.
func (f *File) checkAuth(at Position, auth target.Auth) error {
	if err := (target.Config{Discovery: auth}).Validate(); err != nil {
		return errors.Unwrap(err) // without the word "discovery"
	}
	if isMirrored(auth) {
		f.warnOfRisk(at, "mutual CHAP must not use one secret in both directions: change one of them")
	}
	return nil
}

func (f *File) warnOfShortSecret(at Position, c target.Credential) {
	if len(c.Secret) < minSecret {
		f.warn(at, "a CHAP secret of fewer than %d characters is weak, and Windows refuses it", minSecret)
	}
}

func parseTargetName(name *string, text string) error {
	*name = strings.ToLower(text)
	return target.CheckName(*name)
}

// unknownKey describes a key that is none of known, with the one that was probably meant.
func unknownKey(key string, known []string) error {
	best, nearest := "", min(3, len(key)/2+1)
	for _, k := range known {
		if d := editDistance(squash(key), squash(k)); d < nearest {
			best, nearest = k, d
		}
	}
	if best == "" {
		return fmt.Errorf("unknown key %.64q", key)
	}
	return fmt.Errorf("unknown key %.64q: did you mean %q?", key, best)
}

var separators = strings.NewReplacer("-", "", "_", "")

func squash(key string) string { return strings.ToLower(separators.Replace(key)) }

func editDistance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0] = i + 1
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
