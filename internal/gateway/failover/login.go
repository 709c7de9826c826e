package failover

import (
	"bytes"
	"context"
	"crypto/tls"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/internal/base/kerberos"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

const (
	// loginTimeout is for the KDC and for each handshake.
	loginTimeout = 5 * time.Second
	maxLoginStep = 1 << 16
	opSASL       = 102
)

// doorman makes the connections of the ZooKeeper library, which knows neither TLS nor SASL.
type doorman struct {
	Security

	mu      sync.Mutex
	login   *kerberos.Login
	trouble error // why the last connection failed, which the library does not tell
}

func (d *doorman) note(err error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.trouble = err
	return err
}

// explain adds the last trouble to an error.
func (d *doorman) explain(err error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.trouble == nil {
		return err
	}
	return fmt.Errorf("%w: %w", err, d.trouble)
}

func (d *doorman) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.login != nil {
		d.login.Close()
	}
}

func (d *doorman) dial(network, address string, timeout time.Duration) (net.Conn, error) {
	conn, err := d.connect(network, address, timeout)
	return conn, d.note(err)
}

func (d *doorman) connect(network, address string, timeout time.Duration) (conn net.Conn, err error) {
	ctx, cancel := context.WithTimeout(context.Background(), loginTimeout)
	defer cancel()
	host, _, _ := net.SplitHostPort(address)
	var mechanism sasl.Mechanism
	if d.Kerberos { // first, since a session's time runs once the server has been reached
		if mechanism, err = d.mechanism(ctx, host); err != nil {
			return nil, err
		}
	}
	config, err := d.tlsConfig()
	if err != nil {
		return nil, err
	}
	if conn, err = net.DialTimeout(network, address, timeout); err != nil {
		return nil, err
	}
	if config != nil {
		config.ServerName = host
		secure := tls.Client(conn, config)
		if err := secure.HandshakeContext(ctx); err != nil {
			conn.Close()
			return nil, fmt.Errorf("TLS with %s, which must be its secureClientPort: %w", address, err)
		}
		conn = secure
	}
	return &entrance{Conn: conn, doorman: d, mechanism: mechanism}, nil
}

func (d *doorman) mechanism(ctx context.Context, host string) (_ sasl.Mechanism, err error) {
	d.mu.Lock()
	login := d.login
	if login == nil {
		if login, err = kerberos.Open(kerberos.Source{Keytab: d.Keytab, Principal: d.Principal}); err == nil {
			d.login = login
		}
	}
	d.mu.Unlock()
	if err != nil {
		return nil, err
	}
	service, err := login.OnHost(ctx, "zookeeper", host)
	if err != nil {
		return nil, err
	}
	return login.GSSAPI(ctx, service, sasl.Authentication)
}

// entrance is a connection that logs in after the server's first answer, which grants the session, and before the
// library gets to see that.
type entrance struct {
	net.Conn
	doorman   *doorman
	mechanism sasl.Mechanism // nil without Kerberos
	rest      io.Reader
}

func (e *entrance) Read(p []byte) (int, error) {
	if e.rest == nil {
		granted, err := e.enter()
		if err != nil {
			return 0, e.doorman.note(err)
		}
		e.rest = io.MultiReader(bytes.NewReader(frame(granted)), e.Conn)
	}
	return e.rest.Read(p)
}

func (e *entrance) enter() (granted []byte, err error) {
	if granted, err = sasl.ReadFrame(e.Conn, maxLoginStep); err != nil {
		return nil, fmt.Errorf("%s grants no session, as when it is starting, or wants TLS or a certificate: %w", e.RemoteAddr(), err)
	}
	// A version and a timeout come before the session's ID, which is zero if it has expired.
	if e.mechanism == nil || len(granted) < 16 || binary.BigEndian.Uint64(granted[8:]) == 0 {
		return granted, nil
	}
	if err := logIn(e.Conn, e.mechanism); err != nil {
		e.doorman.login.Forget()
		return nil, fmt.Errorf("log in to %s by Kerberos: %w", e.RemoteAddr(), err)
	}
	return granted, nil
}

func frame(b []byte) []byte { return append(binary.BigEndian.AppendUint32(nil, uint32(len(b))), b...) }

// logIn sends the ticket, and then the answer to the server's offer, which proves that the server has its key.
func logIn(conn io.ReadWriter, mechanism sasl.Mechanism) error {
	var challenge []byte
	for range 2 {
		response, err := mechanism.Step(challenge)
		if err != nil {
			return err
		}
		if _, err := conn.Write(frame(append([]byte{0, 0, 0, 0, 0, 0, 0, opSASL}, frame(response)...))); err != nil {
			return err
		}
		reply, err := sasl.ReadFrame(conn, maxLoginStep)
		if err != nil {
			return err
		}
		// The request's number, a transaction's, an error code, and the token after its length.
		if len(reply) < 20 || binary.BigEndian.Uint32(reply[12:]) != 0 {
			return errors.New("the server refuses; see its log, and that it has SASLAuthenticationProvider and a keytab")
		}
		challenge = reply[20:]
	}
	_, err := mechanism.Layer()
	return err
}
