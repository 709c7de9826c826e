// Package kdctest runs MIT's KDC, from Debian's krb5-kdc and krb5-admin-server, for tests.
package kdctest

import (
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// KDC serves some realms on one loopback port, by TCP and UDP.
type KDC struct {
	Addr   string
	Config string // a krb5.conf for the realms, of which the first is the default
	dir    string
}

// Start runs a KDC until the test ends. The text is added to its krb5.conf. Under `go test -short` it leaves the test out.
func Start(t testing.TB, text string, realms ...string) *KDC {
	t.Helper()
	if testing.Short() {
		t.Skip("needs a KDC")
	}
	k := &KDC{Addr: freePort(t), dir: t.TempDir()}
	k.Config = filepath.Join(k.dir, "krb5.conf")
	text += "\n[libdefaults]\ndefault_realm = " + realms[0] + "\ndns_lookup_kdc = false\ndns_canonicalize_hostname = false\n[realms]\n"
	args := []string{"-n"}
	for _, realm := range realms {
		text += fmt.Sprintf("%s = {\nkdc = %s\nkdc_listen = %[2]s\nkdc_tcp_listen = %[2]s\ndatabase_name = %s/%[1]s\nkey_stash_file = %[3]s/%[1]s.stash\n"+
			"supported_enctypes = aes256-cts:normal aes128-cts:normal aes256-sha2:normal aes128-sha2:normal\n}\n", realm, k.Addr, k.dir)
		args = append(args, "-r", realm)
	}
	if err := os.WriteFile(k.Config, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	for _, realm := range realms {
		run(t, command(k.Config, "kdb5_util", "-r", realm, "create", "-s", "-P", "master"))
	}
	Serve(t, command(k.Config, "krb5kdc", args...), "tcp", k.Addr)
	return k
}

func freePort(t testing.TB) string {
	for {
		tcp, err := net.Listen("tcp", "127.0.0.1:0")
		if err != nil {
			t.Fatal(err)
		}
		udp, err := net.ListenPacket("udp", tcp.Addr().String())
		if tcp.Close(); err == nil {
			udp.Close()
			return tcp.Addr().String()
		}
	}
}

// Serve runs a server until the test ends, and returns once it accepts connections.
func Serve(t testing.TB, server *exec.Cmd, network, address string) {
	t.Helper()
	var said strings.Builder
	server.Stdout, server.Stderr, server.SysProcAttr = &said, &said, &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := server.Start(); err != nil {
		t.Fatal(err)
	}
	stop := func() {
		_ = server.Process.Kill()
		_ = server.Wait()
	}
	t.Cleanup(stop)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(20 * time.Millisecond) {
		conn, err := net.Dial(network, address)
		if err == nil {
			conn.Close()
			return
		} else if time.Now().After(deadline) {
			stop()
			t.Fatalf("%s: %v\n%s", server, err, &said)
		}
	}
}

func command(config, name string, args ...string) *exec.Cmd {
	cmd := exec.Command(name, args...)
	cmd.Env = append(os.Environ(), "KRB5_CONFIG="+config, "KRB5_KDC_PROFILE="+config)
	return cmd
}

func run(t testing.TB, cmd *exec.Cmd) {
	t.Helper()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", cmd, err, out)
	}
}

// Admin runs a command of kadmin on a realm of the KDC that has that krb5.conf.
func Admin(t testing.TB, config, realm string, args ...string) {
	t.Helper()
	run(t, command(config, "kadmin.local", append([]string{"-r", realm}, args...)...))
}

// Add makes NAME@REALM, which must pre-authenticate, and returns its keytab. The options are those of ktadd.
func (k *KDC) Add(t testing.TB, principal string, options ...string) (keytab string) {
	t.Helper()
	_, realm, _ := strings.Cut(principal, "@")
	keytab = filepath.Join(k.dir, strings.ReplaceAll(principal, "/", "_")+".keytab")
	Admin(t, k.Config, realm, "addprinc", "-randkey", "+requires_preauth", principal)
	Admin(t, k.Config, realm, append(append([]string{"ktadd", "-k", keytab}, options...), principal)...)
	return keytab
}

// Trust lets the principals of one realm use the services of another. Each is given with its KDC's krb5.conf.
func Trust(t testing.TB, fromConfig, from, toConfig, to string) {
	t.Helper()
	for realm, config := range map[string]string{from: fromConfig, to: toConfig} {
		Admin(t, config, realm, "addprinc", "-pw", "shared", "krbtgt/"+to+"@"+from)
	}
}
