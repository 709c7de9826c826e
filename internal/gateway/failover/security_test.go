package failover

import (
	"bytes"
	"errors"
	"io"
	"strings"
	"testing"

	"github.com/go-zookeeper/zk"

	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

func TestUnusableSecurityFilesAreNamed(t *testing.T) {
	for words, s := range map[string]Security{
		"no such file":         {CAFile: "missing.pem"},
		"no PEM certificate":   {CAFile: "security.go"},
		"with its private key": {CertFile: "security.go"},
	} {
		if err := s.Check(); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

func TestAnElectionThatOthersCanWriteIsNotPrivate(t *testing.T) {
	e := &ensemble{opt: Options{Security: Security{Kerberos: true}}}
	entry := func(scheme, id string) zk.ACL { return zk.ACL{Perms: zk.PermAll, Scheme: scheme, ID: id} }
	ours := []zk.ACL{entry("sasl", "gateway"), entry("x509", "CN=gateway"), zk.WorldACL(zk.PermRead)[0]}
	if !e.private(ours) {
		t.Errorf("%v is refused", ours)
	}
	for _, stranger := range []zk.ACL{entry("world", "anyone"), entry("sasl", "eve"), entry("ip", "127.0.0.1")} {
		if e.private(append(ours, stranger)) {
			t.Errorf("%v is let in", stranger)
		}
	}
}

// doubter is a mechanism that no server convinces.
type doubter struct{}

func (doubter) Step([]byte) ([]byte, error) { return nil, nil }
func (doubter) Layer() (sasl.Layer, error)  { return nil, errors.New("no proof") }

func FuzzLogIn(f *testing.F) {
	f.Add(bytes.Repeat(frame(make([]byte, 24)), 2))
	f.Fuzz(func(t *testing.T, replies []byte) {
		conn := struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(replies), io.Discard}
		if logIn(conn, doubter{}) == nil {
			t.Fatal("a server that proved nothing was believed")
		}
	})
}
