package kerberos

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/types"
)

// ErrCredentials is under every error about a keytab, a ticket cache or the KDC.
var ErrCredentials = errors.New("no Kerberos credentials")

// ErrKDC is under ErrCredentials when the KDC did not answer, which may pass.
var ErrKDC = fmt.Errorf("%w: the KDC does not answer", ErrCredentials)

// failure keeps its cause as text, since a missing keytab must not pass for a missing path in HDFS.
func failure(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrCredentials, fmt.Sprintf(format, args...))
}

const maxFileSize = 4 << 20

// Source says where credentials come from.
type Source struct {
	Keytab    string
	Principal string  // in the keytab; default: its first
	Cache     string  // used without a keytab; default: $KRB5CCNAME, then default_ccache_name, then /tmp/krb5cc_UID
	Owner     *uint32 // if set, the cache must be that user's own
}

// CacheOf returns the source for a local user's own ticket cache.
func CacheOf(uid uint32) Source {
	return Source{Owner: &uid}
}

type identity struct {
	name  types.PrincipalName
	realm string
}

func (id identity) String() string { return id.name.PrincipalNameString() + "@" + id.realm }

// tgs names the ticket-granting service of a realm.
func tgs(realm string) types.PrincipalName {
	return types.PrincipalName{NameType: nametype.KRB_NT_SRV_INST, NameString: []string{"krbtgt", realm}}
}

func isTGS(name types.PrincipalName) bool {
	return len(name.NameString) == 2 && name.NameString[0] == "krbtgt"
}

// readKeytab chooses the principal. One that is named without a realm is that of the default realm, or else of any.
func (s Source) readKeytab(defaultRealm string) (identity, *keytab.Keytab, error) {
	b, err := os.ReadFile(strings.TrimPrefix(strings.TrimPrefix(s.Keytab, "WRFILE:"), "FILE:"))
	if err != nil {
		return identity{}, nil, failure("%v", err)
	}
	kt := keytab.New()
	if kt.Unmarshal(b) != nil { // its error would quote the keys
		return identity{}, nil, failure("%s is not a keytab", s.Keytab)
	}
	name, realm, _ := strings.Cut(s.Principal, "@")
	for _, wanted := range []string{cmp.Or(realm, defaultRealm), realm} {
		for _, e := range kt.Entries {
			id := identity{types.PrincipalName{NameType: nametype.KRB_NT_PRINCIPAL, NameString: e.Principal.Components}, e.Principal.Realm}
			if len(id.name.NameString) > 0 && (name == "" || names(name, id.name) && id.realm == cmp.Or(wanted, id.realm)) {
				return id, kt, nil
			}
		}
	}
	return identity{}, nil, failure("%s has no key for %q; see klist -k", s.Keytab, s.Principal)
}

// names reports whether a text names a principal. In it _HOST stands for this machine, with or without its domain.
func names(text string, principal types.PrincipalName) bool {
	service, isHost := strings.CutSuffix(text, "/_HOST")
	if parts := principal.NameString; isHost && len(parts) == 2 {
		host, _ := os.Hostname()
		return parts[0] == service && strings.HasPrefix(parts[1]+".", strings.ToLower(host)+".")
	}
	return text == principal.PrincipalNameString()
}

// keysOf returns a principal's keys, the newest first.
func keysOf(kt *keytab.Keytab, id identity) (keys []types.EncryptionKey) {
	order := make([]int, len(kt.Entries))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(kt.Entries[b].KVNO, kt.Entries[a].KVNO) })
	for _, i := range order {
		if e := kt.Entries[i]; e.Principal.Realm == id.realm && slices.Equal(e.Principal.Components, id.name.NameString) {
			keys = append(keys, e.Key)
		}
	}
	return keys
}
