package target_test

import (
	"bytes"
	"context"
	"io"
	"net"
	"slices"
	"sync"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

// replay is a listener with one connection, which reads from input.
type replay struct {
	net.Conn // for the addresses and deadlines
	input    io.Reader
	accepted bool
	closed   chan struct{}
	close    func()
}

func (r *replay) Read(p []byte) (int, error)  { return r.input.Read(p) }
func (r *replay) Write(p []byte) (int, error) { return len(p), nil }
func (r *replay) Addr() net.Addr              { return r.LocalAddr() }

func (r *replay) Close() error {
	r.close()
	return nil
}

func (r *replay) Accept() (net.Conn, error) {
	if r.accepted {
		<-r.closed
		return nil, net.ErrClosed
	}
	r.accepted = true
	return r, nil
}

// feed gives input to a new server, which must end with nothing held.
func feed(t *testing.T, cfg target.Config, input []byte) target.Stats {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	s := target.NewServer(target.Options{CommandMemory: 16 << 20})
	check(t, s.Configure(ctx, cfg))
	end, _ := net.Pipe()
	defer end.Close()
	r := &replay{Conn: end, input: bytes.NewReader(input), closed: make(chan struct{})}
	r.close = sync.OnceFunc(func() { close(r.closed) })
	_ = s.Serve(r) // ends with the connection
	check(t, s.Shutdown(ctx))
	check(t, s.Configure(ctx, target.Config{}))
	eventually(t, "all memory is back", func() bool { return s.Stats().CommandMemory == 0 })
	return s.Stats()
}

func encode(c *iscsitest.Conn, pdus ...*iscsitest.PDU) (b []byte) {
	for _, p := range pdus {
		b = append(b, c.Encode(p)...)
	}
	return b
}

// No input can hold the response to a random challenge, so none may log in.
func FuzzLogin(f *testing.F) {
	c := new(iscsitest.Conn)
	f.Add(encode(c, c.LoginRequest(0x87, identity("HeaderDigest=CRC32C,None", "MaxBurstLength=0x200"))))
	f.Add(encode(c,
		c.LoginRequest(0x40, identity()), c.LoginRequest(0x81, iscsitest.Text("AuthMethod=CHAP,None")),
		c.LoginRequest(0, iscsitest.Text("CHAP_A=8,5")),
		c.LoginRequest(0x83, iscsitest.Text("CHAP_N=first", "CHAP_R=0bAAAA", "CHAP_I=1", "CHAP_C=0x123"))))
	f.Add(encode(c, c.LoginRequest(0x83, iscsitest.Text("InitiatorName=a", "SessionType=Discovery", "AuthMethod=None"))))
	f.Fuzz(func(t *testing.T, input []byte) {
		cfg := target.Config{Discovery: guarded, Targets: []target.Target{{Name: targetName, Auth: guarded}}}
		if feed(t, cfg, input).Logins != 0 {
			t.Fatal("it logged in")
		}
	})
}

func FuzzSession(f *testing.F) {
	c := new(iscsitest.Conn)
	login := encode(c, c.LoginRequest(0x87, identity("InitialR2T=No", "MaxBurstLength=1024", "MaxOutstandingR2T=2")))
	c.CmdSN = 0
	ready, w := c.Command(testUnitReady), c.Command(write16(0, filled(1, 2048)))
	w.Data, w.Header[1] = w.Data[:512], 0x22
	f.Add([]byte(nil), encode(c, ready, w,
		iscsitest.DataOut(w, iscsitest.NoTag, 0, 512, filled(1, 512), true), iscsitest.DataOut(w, 1, 0, 1024, filled(1, 1024), true),
		c.Command(read16(0, 4096)), c.Command(reserveOut(register, 0, 0, 1)), c.Request(iscsitest.OpTaskRequest, 0x80|unitReset, nil),
		c.Request(iscsitest.OpText, 0x80, iscsitest.Text("SendTargets=")), c.Request(iscsitest.OpNOPOut, 0x80, []byte("a")),
		c.Request(iscsitest.OpLogout, 0x80, nil)))
	f.Add(encode(c, c.LoginRequest(0x87, iscsitest.Text("InitiatorName=a", "SessionType=Discovery", "DataDigest=None"))),
		encode(c, c.Request(iscsitest.OpText|iscsitest.Immediate, 0x80, iscsitest.Text("SendTargets=All"))))
	f.Fuzz(func(t *testing.T, ownLogin, input []byte) {
		if len(ownLogin) == 0 {
			ownLogin = login
		}
		stats := feed(t, target.Config{Targets: []target.Target{serving(targetName, newDisk())}}, slices.Concat(ownLogin, input))
		if bytes.Equal(ownLogin, login) && stats.Logins != 1 {
			t.Fatal("the input never reached a session")
		}
	})
}
