package kerberos

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/jcmturner/gokrb5/v8/keytab"

	"github.com/hdfslun/hdfslun/internal/testkit/kdctest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func write(t testing.TB, path, text string) string {
	t.Helper()
	must(t, errors.Join(os.MkdirAll(filepath.Dir(path), 0o755), os.WriteFile(path, []byte(text), 0o644)))
	return path
}

// site is three realms and their DNS. USERS.TEST reaches HADOOP.TEST directly, and FAR.TEST by way of that.
type site struct {
	*kdctest.KDC
	resolvConf string
	keytabs    map[string]string // by principal, without its realm
}

const capaths = "[capaths]\nUSERS.TEST = {\nFAR.TEST = HADOOP.TEST\n}\n"

func newSite(t *testing.T) *site {
	s := &site{KDC: kdctest.Start(t, capaths, "USERS.TEST", "HADOOP.TEST", "FAR.TEST"), keytabs: map[string]string{}}
	kdctest.Trust(t, s.Config, "USERS.TEST", s.Config, "HADOOP.TEST")
	kdctest.Trust(t, s.Config, "HADOOP.TEST", s.Config, "FAR.TEST")
	for principal, options := range map[string][]string{
		"alice@USERS.TEST": nil, "sha256@USERS.TEST": {"-e", "aes128-sha2"}, "sha384@USERS.TEST": {"-e", "aes256-sha2"}, "rc4@USERS.TEST": {"-e", "rc4-hmac"},
		"nn/near.users.test@USERS.TEST": nil, "nn/new.users.test@USERS.TEST": {"-e", "aes256-sha2"},
		"nn/nn.hadoop.test@HADOOP.TEST": nil, "nn/odd.example.test@HADOOP.TEST": nil, "nn/nn.far.test@FAR.TEST": nil,
	} {
		name, _, _ := strings.Cut(principal, "@")
		s.keytabs[name] = s.Add(t, principal, options...)
	}
	kdctest.Admin(t, s.Config, "USERS.TEST", "ktadd", "-k", s.keytabs["alice"], "alice") // it now has old keys too

	ip := fmt.Sprintf("127.53.%d.%d", rand.N(256), 1+rand.N(254))
	_, port, _ := net.SplitHostPort(s.Addr)
	dns := exec.Command("dnsmasq", "--no-daemon", "--conf-file=/dev/null", "--no-resolv", "--no-hosts", "--bind-interfaces", "--listen-address="+ip,
		"--local=/#/", "--host-record=kdc.test,127.0.0.1", "--host-record=near.users.test,127.0.0.9", "--cname=alias.test,near.users.test",
		"--srv-host=_kerberos._udp.USERS.TEST,kdc.test,"+port, "--srv-host=_kerberos._tcp.HADOOP.TEST,kdc.test,"+port)
	kdctest.Serve(t, dns, "tcp", ip+":53")
	s.resolvConf = write(t, t.TempDir()+"/resolv.conf", "nameserver "+ip+"\n")
	usual := resolver
	t.Cleanup(func() { resolver = usual })
	resolver = &net.Resolver{PreferGo: true, Dial: func(ctx context.Context, network, _ string) (net.Conn, error) {
		return new(net.Dialer).DialContext(ctx, network, ip+":53")
	}}
	return s
}

// mit runs a script of MIT's commands, which know only the site's DNS.
func (s *site) mit(script string, args ...string) error {
	cmd := exec.Command("unshare", append([]string{"--mount", "sh", "-ec", `mount --bind "$0" /etc/resolv.conf; ` + script, s.resolvConf}, args...)...)
	if out, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%w: %s", err, out)
	}
	return nil
}

// ours gets a ticket, and checks it as the service would.
func (s *site) ours(t *testing.T, source Source, host string) error {
	l, err := Open(source)
	if err != nil {
		return err
	}
	defer l.Close()
	service, err := l.OnHost(t.Context(), "nn", host)
	if err != nil {
		return err
	}
	got, err := l.ticketFor(t.Context(), service)
	must(t, err)
	keys, err := keytab.Load(s.keytabs[service])
	must(t, err)
	must(t, got.DecryptEncPart(keys, nil))
	if name := got.DecryptedEncPart.CName.PrincipalNameString() + "@" + got.DecryptedEncPart.CRealm; name != l.Principal() {
		t.Errorf("the ticket is that of %s, not %s", name, l.Principal())
	}
	return nil
}

// compare reports whether MIT's commands work with a krb5.conf, and demands that a keytab and their cache then work here.
func (s *site) compare(t *testing.T, user, host string, files map[string]string) error {
	t.Helper()
	dir := t.TempDir()
	for name, text := range files {
		write(t, filepath.Join(dir, name), strings.NewReplacer("$DIR", dir, "$KDC", s.Addr).Replace(text))
	}
	t.Setenv("KRB5_CONFIG", dir+"/missing:"+dir+"/krb5.conf:"+dir+"/second")
	t.Setenv("KRB5CCNAME", dir+"/tickets")
	if strings.Contains(files["krb5.conf"], "default_ccache_name") {
		must(t, os.Unsetenv("KRB5CCNAME"))
	}
	defer func() { _ = s.mit("kdestroy") }() // a keyring outlasts the test
	if err := s.mit(`kinit -kt "$1" "$2"; kvno -S nn "$3"`, s.keytabs[user], user, host); err != nil {
		return err
	}
	for _, source := range []Source{{Keytab: s.keytabs[user], Principal: user}, {}} {
		if err := s.ours(t, source, host); err != nil {
			t.Errorf("as %s for %s, from %+v: %v\nwith %q", user, host, source, err, files)
		}
	}
	return nil
}

const (
	defaults = "[libdefaults]\ndefault_realm = USERS.TEST\n"
	realms   = "[realms]\nUSERS.TEST = {\nkdc = $KDC\n}\nHADOOP.TEST = {\nkdc = $KDC\n}\nFAR.TEST = {\nkdc = $KDC\n}\n"
)

func TestWhatWorksWithMITWorksHere(t *testing.T) {
	s := newSite(t)
	t.Run("AsDeployed", s.deployed)
	t.Run("AsGenerated", s.generated)
	t.Run("ForAnotherUser", s.anotherUser)
}

// startKCM runs Heimdal's credential manager, whose socket is always in /run.
func startKCM(t *testing.T) (socket string) {
	dir, err := os.MkdirTemp("", "kcm") // short, and open to other users
	must(t, errors.Join(err, os.Chmod(dir, 0o755)))
	t.Cleanup(func() { os.RemoveAll(dir) })
	socket = filepath.Join(dir, filepath.Base(kcmSocket))
	kdctest.Serve(t, exec.Command("unshare", "--mount", "sh", "-ec", `mount --bind "$0" /run; exec kcm`, dir), "unix", socket)
	return socket
}

func (s *site) deployed(t *testing.T) {
	const near = "near.users.test"
	unique := fmt.Sprint("test", rand.Uint32())
	for name, c := range map[string]struct{ user, host, text, included string }{
		"stock RHEL 9": {"alice", near, "includedir $DIR/d\n[logging]\n default = FILE:/dev/null\n" + defaults + " dns_lookup_realm = false\n ticket_lifetime = 24h\n" +
			" renew_lifetime = 7d\n forwardable = true\n rdns = false\n pkinit_anchors = FILE:/none\n spake_preauth_groups = edwards25519\n" +
			" dns_canonicalize_hostname = fallback\n qualify_shortname = \"\"\n" + realms,
			"[libdefaults]\npermitted_enctypes = aes256-cts-hmac-sha384-192 aes128-cts-hmac-sha256-128 aes256-cts-hmac-sha1-96 aes128-cts-hmac-sha1-96\n"},
		"the realm is included":   {"alice", near, "includedir $DIR/d\n", defaults + realms},
		"only SRV records":        {"alice", "nn.hadoop.test", defaults + "[domain_realm]\n.hadoop.test = HADOOP.TEST\n", ""},
		"auth_to_local_names":     {"alice", near, defaults + "[realms]\nUSERS.TEST = {\nauth_to_local_names = {\nalice = a\n}\nkdc = $KDC\n}\n", ""},
		"a dead KDC comes first":  {"alice", near, defaults + "[realms]\nUSERS.TEST = {\nkdc = 127.0.0.1:1\n}\n" + realms, ""},
		"keys of SHA-256":         {"sha256", "new.users.test", defaults + realms, ""},
		"keys of SHA-384":         {"sha384", near, defaults + "permitted_enctypes = aes256-sha2 aes256-cts\n" + realms, ""},
		"an RC4 key":              {"rc4", near, defaults + realms, ""},
		"an alias of the host":    {"alice", "alias.test", defaults + realms, ""},
		"a realm by domain_realm": {"alice", "odd.example.test", defaults + realms + "[domain_realm]\nexample.test = HADOOP.TEST\n", ""},
		"a realm by its domain":   {"alice", "nn.hadoop.test", defaults + realms, ""},
		"a realm by capaths":      {"alice", "nn.far.test", defaults + realms + capaths, ""},
		"a FILE cache":            {"alice", near, defaults + "default_ccache_name = FILE:$DIR/cc_%{uid}_%{username}\n" + realms, ""},
		"a DIR cache":             {"alice", near, defaults + "default_ccache_name = DIR:$DIR/caches\n" + realms, ""},
		"a user's keyring":        {"alice", near, defaults + "default_ccache_name = KEYRING:user:" + unique + "\n" + realms, ""},
		"a KCM cache":             {"alice", near, defaults + "default_ccache_name = KCM:\nkcm_socket = " + startKCM(t) + "\n" + realms, ""},
	} {
		t.Run(name, func(t *testing.T) {
			must(t, s.compare(t, c.user, c.host, map[string]string{"krb5.conf": c.text, "d/site.conf": c.included, "d/site.conf.rpmnew": "[broken"}))
		})
	}
}

// generated spells a sound profile in random ways, spreads it over files, and spoils a line now and then.
func (s *site) generated(t *testing.T) {
	random := testseed.Rand(t)
	pick := func(choices ...string) string { return choices[random.IntN(len(choices))] }
	end := func() string { return pick("\n", "\n", "\r\n", " \n", "\t\n\n", "\n # remark = {\n", "\n\t; remark\n") }
	relation := func(name, value string) string {
		return pick("", " ", "\t") + name + pick("=", " = ", "\t=\t", "* = ") + pick(value, value, `"`+value+`"`, `"`+value+`" # remark`) + end()
	}
	realm := func(name string) string {
		return "[realms]" + end() + name + pick(" = {", "={", " =\n {", " = { ") + end() + pick("", relation("kdc", "127.0.0.1:1"), "v4_name_convert = {\nhost = {\na = b\n}\n}\n") +
			pick(relation("kdc", "$KDC"), relation("kdc", strings.Replace(s.Addr, "127.0.0.1", "kdc.test", 1))) + pick("}", " }", "}*", "} ignored") + end()
	}
	for worked, tried := 0, 0; worked < 30; tried++ {
		if tried == 1000 {
			t.Fatalf("MIT's commands worked with only %d profiles", worked)
		}
		options := relation("default_realm", "USERS.TEST")
		for _, option := range [][]string{
			{"udp_preference_limit", "0", "1", "4000"}, {"dns_canonicalize_hostname", "fallback", "false", "On"}, {"canonicalize", "true", "nil"},
			{"ticket_lifetime", "600", "10h 30m", "1d", "2:30", "1-0:0:0"}, {"dns_lookup_kdc", "no", "T"}, {"forwardable", "yes", "maybe"},
			{"permitted_enctypes", "DEFAULT -rc4 -des3", "aes", "camellia,aes256-cts aes-sha2", "aes128-sha2 +aes256-sha1 aes256-sha2"},
			{"default_tkt_enctypes", "aes128-cts aes128-sha2", "rc4-hmac des-cbc-crc AES256-CTS"}, {"default_tgs_enctypes", "aes256-cts", "DEFAULT"},
		} {
			if random.IntN(3) == 0 {
				options += relation(option[0], pick(option[1:]...))
			}
		}
		files := map[string]string{"krb5.conf": pick("", "text before any section\n") + "includedir $DIR/d\ninclude $DIR/one\n", "one": "", "d/a.conf": "", "d/b~": "[broken"}
		for _, part := range []string{"[libdefaults]" + end() + options, realm("USERS.TEST"), realm("HADOOP.TEST"), realm("FAR.TEST"), capaths,
			"[domain_realm]" + end() + relation(pick(".example.test", "odd.example.test", "example.test"), "HADOOP.TEST")} {
			if lines := strings.SplitAfter(part, "\n"); random.IntN(20) == 0 {
				lines[random.IntN(len(lines))] = pick("", "}\n", "x\n", "x =\n", " [x]\n", "x = {\n")
				part = strings.Join(lines, "")
			}
			files[pick("krb5.conf", "krb5.conf", "one", "d/a.conf", "d/c", "second")] += part
		}
		if s.compare(t, pick("alice", "alice", "sha256", "sha384"), pick("near.users.test", "nn.hadoop.test", "odd.example.test", "nn.far.test"), files) == nil {
			worked++
		}
	}
}

// A mount that root runs reads each user's own tickets, and never lends its own.
func (s *site) anotherUser(t *testing.T) {
	dir, err := os.MkdirTemp("", "caches")
	must(t, errors.Join(err, os.Chmod(dir, 0o1777|os.ModeSticky)))
	defer os.RemoveAll(dir)
	keys, err := os.ReadFile(s.keytabs["alice"])
	must(t, err)
	uid, keytab, socket := uint32(1<<30+os.Getpid()), write(t, dir+"/keytab", string(keys)), startKCM(t)
	t.Setenv("KRB5CCNAME", "")
	must(t, os.Unsetenv("KRB5CCNAME"))
	use := func(cache string) {
		t.Setenv("KRB5_CONFIG", write(t, dir+"/krb5.conf", defaults+"default_ccache_name = "+cache+"\nkcm_socket = "+socket+"\n"+strings.ReplaceAll(realms, "$KDC", s.Addr)))
	}
	as := fmt.Sprintf("setpriv --reuid %d --regid %[1]d --clear-groups ", uid)
	for _, cache := range []string{"KEYRING:persistent:%{uid}", "KCM:", "DIR:" + dir + "/%{uid}"} {
		use(cache)
		must(t, s.mit(as+`kinit -kt "$1" alice`, keytab))
		if err := s.ours(t, CacheOf(uid), "near.users.test"); err != nil {
			t.Errorf("%s: %v", cache, err)
		}
		if _, err := Open(CacheOf(uid + 1)); !errors.Is(err, ErrCredentials) {
			t.Errorf("%s gives a stranger %v", cache, err)
		}
		must(t, s.mit(as+"kdestroy"))
	}
	for _, cache := range []string{fmt.Sprint("KEYRING:user:test", uid), "KCM:0", "FILE:" + dir + "/roots"} {
		use(cache)
		must(t, s.mit(`kinit -kt "$1" alice`, keytab))
		if _, err := Open(CacheOf(uid)); !errors.Is(err, ErrCredentials) {
			t.Errorf("%s, which is root's, gives a stranger %v", cache, err)
		}
		must(t, s.mit("kdestroy"))
	}
}
