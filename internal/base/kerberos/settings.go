package kerberos

import (
	"cmp"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/etypeID"

	"github.com/hdfslun/hdfslun/internal/base/kerberos/profile"
)

// settings is what krb5.conf says.
type settings struct {
	profile.Profile
	files string // for messages
}

func loadSettings() (settings, error) {
	files := cmp.Or(os.Getenv("KRB5_CONFIG"), "/etc/krb5.conf")
	p, err := profile.Load(strings.Split(files, ":")...)
	if err != nil {
		return settings{}, failure("%v", err)
	}
	return settings{p, files}, nil
}

func (s settings) value(name string) string { return s.Value("libdefaults", name) }

func (s settings) flag(name string, otherwise bool) bool {
	return s.Bool(otherwise, "libdefaults", name)
}

// realmOf returns the realm that [domain_realm] gives a host, or "".
func (s settings) realmOf(host string) string {
	// The host itself, then ".example.org", "example.org", ".org" and "org".
	for name := strings.ToLower(strings.TrimSuffix(host, ".")); name != ""; {
		if realm := s.Value("domain_realm", name); realm != "" {
			return realm
		}
		if name[0] == '.' {
			name = name[1:]
		} else if at := strings.IndexByte(name, '.'); at >= 0 {
			name = name[at:]
		} else {
			break
		}
	}
	return ""
}

// path returns the realms on the way from one to another, the last included: those of [capaths], or else those up and
// down the tree of their names.
func (s settings) path(from, to string) []string {
	if stated := s.Values("capaths", from, to); len(stated) > 0 {
		return append(slices.DeleteFunc(stated, func(realm string) bool { return realm == "." }), to)
	}
	up, down := parents(from), parents(to)
	for i, realm := range up {
		if j := slices.Index(down, realm); j >= 0 {
			up, down = up[:i+1], down[:j]
			break
		}
	}
	slices.Reverse(down)
	return append(up[1:], down...)
}

// parents returns A.B.C, B.C and C.
func parents(realm string) []string {
	realms := []string{realm}
	for _, rest, more := strings.Cut(realm, "."); more; _, rest, more = strings.Cut(rest, ".") {
		realms = append(realms, rest)
	}
	return realms
}

var (
	aesSHA1 = []int32{etypeID.AES256_CTS_HMAC_SHA1_96, etypeID.AES128_CTS_HMAC_SHA1_96}
	aesSHA2 = []int32{etypeID.AES256_CTS_HMAC_SHA384_192, etypeID.AES128_CTS_HMAC_SHA256_128}
	aes     = slices.Concat(aesSHA1, aesSHA2)
	usable  = append(slices.Clone(aes), etypeID.DES3_CBC_SHA1_KD, etypeID.RC4_HMAC)

	// cipherFamilies has the names that gokrb5 lacks.
	cipherFamilies = map[string][]int32{
		"default": usable, "aes": aes, "aes256-sha1": aes[:1], "aes128-sha1": aes[1:2], "aes256-sha2": aes[2:3], "aes128-sha2": aes[3:],
		"des3": {etypeID.DES3_CBC_SHA1_KD}, "rc4": {etypeID.RC4_HMAC},
	}
)

// ciphers returns the encryption types that a list such as default_tkt_enctypes allows, of those that can be used.
func (s settings) ciphers(list string) (types []int32) {
	text := cmp.Or(s.value(list), s.value("permitted_enctypes"), "default")
	for _, word := range strings.FieldsFunc(strings.ToLower(text), func(r rune) bool { return r == ',' || r <= ' ' }) {
		name := strings.TrimLeft(word, "+-")
		named, ok := cipherFamilies[name]
		if !ok {
			named = []int32{etypeID.ETypesByName[name]}
		}
		for _, t := range named {
			if word[0] == '-' {
				types = slices.DeleteFunc(types, func(have int32) bool { return have == t })
			} else if slices.Contains(usable, t) && !slices.Contains(types, t) {
				types = append(types, t)
			}
		}
	}
	return types
}

var (
	inUnits = regexp.MustCompile(`^(?:(\d+)d)?\s*(?:(\d+)h)?\s*(?:(\d+)m)?\s*(?:(\d+)s?)?$`)
	onClock = regexp.MustCompile(`^(?:(\d+)-)?(\d+):(\d+)(?::(\d+))?$`)
)

// lifetime returns how long a ticket is asked to last. The KDC shortens it as it likes.
func (s settings) lifetime() (d time.Duration) {
	text := s.value("ticket_lifetime")
	parts := inUnits.FindStringSubmatch(text)
	if parts == nil {
		parts = onClock.FindStringSubmatch(text)
	}
	for i, unit := range []time.Duration{24 * time.Hour, time.Hour, time.Minute, time.Second} {
		if parts != nil {
			n, _ := strconv.ParseInt(parts[i+1], 10, 32)
			d += min(time.Duration(n), maxLifetime/unit) * unit
		}
	}
	return cmp.Or(d, 24*time.Hour)
}

const maxLifetime = 365 * 24 * time.Hour
