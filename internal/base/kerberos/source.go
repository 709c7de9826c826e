package kerberos

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"
	"syscall"

	"github.com/jcmturner/gokrb5/v8/config"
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
	Cache     string  // used without a keytab; default: $KRB5CCNAME, then the process's own in /tmp
	Owner     *uint32 // if set, the cache must be a regular file of that user
}

// CacheOf returns the source for a local user's own ticket cache.
func CacheOf(uid uint32) Source {
	return Source{Cache: fmt.Sprintf("/tmp/krb5cc_%d", uid), Owner: &uid}
}

type identity struct {
	name  types.PrincipalName
	realm string
}

func (id identity) String() string { return id.name.PrincipalNameString() + "@" + id.realm }

func (id identity) tgs() types.PrincipalName {
	return types.PrincipalName{NameType: nametype.KRB_NT_SRV_INST, NameString: []string{"krbtgt", id.realm}}
}

func loadConfig() (*config.Config, error) {
	path, _, _ := strings.Cut(cmp.Or(os.Getenv("KRB5_CONFIG"), "/etc/krb5.conf"), ":")
	cfg, err := config.Load(path)
	if err != nil && !errors.As(err, new(config.UnsupportedDirective)) {
		return nil, failure("%v; set KRB5_CONFIG to the cluster's krb5.conf", err)
	}
	return cfg, nil
}

func (s Source) readKeytab(defaultRealm string) (identity, *keytab.Keytab, error) {
	b, err := os.ReadFile(s.Keytab)
	if err != nil {
		return identity{}, nil, failure("%v", err)
	}
	kt := keytab.New()
	if kt.Unmarshal(b) != nil { // its error would quote the keys
		return identity{}, nil, failure("%s is not a keytab", s.Keytab)
	}
	name, realm, _ := strings.Cut(s.Principal, "@")
	if host, err := os.Hostname(); err == nil {
		name = strings.Replace(name, "/_HOST", "/"+strings.ToLower(host), 1)
	}
	for _, e := range kt.Entries {
		have := strings.Join(e.Principal.Components, "/")
		if name == "" || have == name && e.Principal.Realm == cmp.Or(realm, defaultRealm, e.Principal.Realm) {
			return identity{types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, have), e.Principal.Realm}, kt, nil
		}
	}
	return identity{}, nil, failure("%s has no key for %q; see klist -k", s.Keytab, s.Principal)
}

func (s Source) readCache() (identity, ticket, error) {
	path := strings.TrimPrefix(cmp.Or(s.Cache, os.Getenv("KRB5CCNAME"), CacheOf(uint32(os.Getuid())).Cache), "FILE:")
	if kind, _, ok := strings.Cut(path, ":"); ok && !strings.Contains(kind, "/") {
		return identity{}, ticket{}, failure("a ticket cache of type %s cannot be read; run kinit with KRB5CCNAME=FILE:PATH, or give a keytab", kind)
	}
	b, err := s.readOwned(path)
	if err != nil {
		return identity{}, ticket{}, failure("%v; run kinit, or give a keytab", err)
	}
	id, tgt, err := parseCache(b)
	if err != nil {
		return id, tgt, failure("%s: %v; run kinit", path, err)
	}
	return id, tgt, nil
}

// readOwned does not let one user lend out another's tickets by a link, nor stall the mount by a FIFO.
func (s Source) readOwned(path string) ([]byte, error) {
	flags := os.O_RDONLY | syscall.O_NONBLOCK
	if s.Owner != nil {
		flags |= syscall.O_NOFOLLOW
	}
	f, err := os.OpenFile(path, flags, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case s.Owner != nil && info.Sys().(*syscall.Stat_t).Uid != *s.Owner:
		return nil, fmt.Errorf("%s does not belong to user %d", path, *s.Owner)
	}
	return io.ReadAll(io.LimitReader(f, maxFileSize))
}
