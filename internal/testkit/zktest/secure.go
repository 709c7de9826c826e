package zktest

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
)

const secureSettings = `secureClientPortAddress=127.0.0.1
secureClientPort=%s
serverCnxnFactory=org.apache.zookeeper.server.NettyServerCnxnFactory
ssl.keyStore.location=%s
ssl.trustStore.location=%[2]s
ssl.hostnameVerification=false
authProvider.1=org.apache.zookeeper.server.auth.SASLAuthenticationProvider
sessionRequireClientSASLAuth=true
kerberos.removeHostFromPrincipal=true
kerberos.removeRealmFromPrincipal=true
`

const jaas = `Server { com.sun.security.auth.module.Krb5LoginModule required
	useKeyTab=true storeKey=true useTicketCache=false keyTab=%q principal="zookeeper/localhost"; };`

// NewSecure is New for a server that serves only those who log in by Kerberos, and on SecureAddr demands a
// certificate too. The keytab has the key of zookeeper/localhost.
func NewSecure(t testing.TB, krb5Conf, keytab string) *Server {
	t.Helper()
	dir := t.TempDir()
	certificate, login := filepath.Join(dir, "both.pem"), filepath.Join(dir, "jaas.conf")
	out, err := exec.Command("sh", "-ec", `openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 2 -subj /CN=localhost \
		-addext subjectAltName=DNS:localhost -keyout "$0.key" -out "$0"; cat "$0.key" >>"$0"`, certificate).CombinedOutput()
	if err != nil {
		t.Fatalf("openssl: %v\n%s", err, out)
	}
	port, err := freePort()
	if err == nil {
		err = os.WriteFile(login, fmt.Appendf(nil, jaas, keytab), 0o600)
	}
	if err != nil {
		t.Fatal(err)
	}
	return start(t, &Server{
		SecureAddr: "localhost:" + port, Certificate: certificate, settings: fmt.Sprintf(secureSettings, port, certificate),
		options: []string{"-Djava.security.krb5.conf=" + krb5Conf, "-Djava.security.auth.login.config=" + login},
	})
}
