package target_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"net"
	"os"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

const (
	targetName = "iqn.2026-12.test.hdfslun:one"
	otherName  = "iqn.2026-12.test.hdfslun:two"
	diskSize   = 64 << 20
	// patience bounds every wait for something that must happen.
	patience = time.Minute
	// moment is how long a test watches for something that must not.
	moment = 50 * time.Millisecond
)

type (
	command = iscsitest.Command
	options = iscsitest.Options
	session = iscsitest.Session
)

var (
	_ target.Disk            = (*iscsitest.MemDisk)(nil)
	_ target.ThinDisk        = (*iscsitest.MemDisk)(nil)
	_ target.AtomicDisk      = (*iscsitest.MemDisk)(nil)
	_ target.FastDisk        = (*iscsitest.MemDisk)(nil)
	_ target.CachingDisk     = (*iscsitest.MemDisk)(nil)
	_ target.ReservationDisk = (*iscsitest.MemDisk)(nil)
)

// rig is a server on a port of its own.
type rig struct {
	*target.Server
	t    *testing.T
	ctx  context.Context
	addr string
}

func serving(name string, disks ...target.Disk) target.Target {
	t := target.Target{Name: name}
	for i, d := range disks {
		t.LUNs = append(t.LUNs, target.LUN{Number: i, Disk: d, ID: fmt.Sprint(name, i)})
	}
	return t
}

func start(t *testing.T, targets ...target.Target) *rig {
	return startWith(t, target.Options{}, targets...)
}

// startWith also checks, when the test ends, that the server stops and holds nothing.
func startWith(t *testing.T, opt target.Options, targets ...target.Target) *rig {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), 2*patience)
	r := &rig{Server: target.NewServer(opt), t: t, ctx: ctx}
	t.Cleanup(cancel)
	r.configure(targets...)
	r.addr = r.listen("127.0.0.1:0")
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), patience)
		defer cancel()
		if err := r.Shutdown(ctx); err != nil {
			t.Errorf("Shutdown: %v", err)
		}
		eventually(t, "the server holds nothing", func() bool {
			s := r.Stats()
			return s.Connections == 0 && s.Sessions == 0 && s.CommandMemory == 0
		})
	})
	return r
}

func (r *rig) listen(addr string) string {
	r.t.Helper()
	l, err := net.Listen("tcp", addr)
	check(r.t, err)
	go func() { _ = r.Serve(l) }()
	return l.Addr().String()
}

func (r *rig) configure(targets ...target.Target) {
	r.t.Helper()
	check(r.t, r.Configure(r.ctx, target.Config{Targets: targets}))
}

func withTarget(opt options) options {
	if opt.Target == "" {
		opt.Target = targetName
	}
	return opt
}

func (r *rig) tryDial(opt options) (*session, error) {
	s, err := iscsitest.Dial(r.ctx, r.addr, withTarget(opt))
	if err == nil {
		r.t.Cleanup(func() { s.Close() })
	}
	return s, err
}

func (r *rig) dial(opt options) *session {
	r.t.Helper()
	s, err := r.tryDial(opt)
	check(r.t, err)
	return s
}

// wantRefusal checks the status of a login that must fail.
func (r *rig) wantRefusal(opt options, status uint16) {
	r.t.Helper()
	_, err := r.tryDial(opt)
	if e, ok := errors.AsType[*iscsitest.LoginError](err); !ok || uint16(e.Class)<<8|uint16(e.Detail) != status {
		r.t.Fatalf("login: %v, want the status %04x", err, status)
	}
}

// do sends a command that must succeed, and returns its data.
func (r *rig) do(s *session, c command) []byte {
	r.t.Helper()
	result, err := s.Retry(r.ctx, c)
	check(r.t, err)
	return result.Data
}

func (r *rig) try(s *session, c command) error {
	_, err := s.Retry(r.ctx, c)
	return err
}

func (r *rig) wantData(d interface {
	ReadAt(context.Context, []byte, int64) error
}, off int64, want []byte) {
	r.t.Helper()
	got := make([]byte, len(want))
	check(r.t, d.ReadAt(r.ctx, got, off))
	if !bytes.Equal(got, want) {
		r.t.Fatalf("the %d bytes at %d differ: they start with % x, want % x", len(want), off, got[:8], want[:8])
	}
}

// raw is a connection on which the test sends its own PDUs.
type raw struct {
	*iscsitest.Conn
	t *testing.T
}

// connect does not log in.
func (r *rig) connect(opt options) raw {
	r.t.Helper()
	c, err := iscsitest.Connect(r.ctx, r.addr, withTarget(opt))
	check(r.t, err)
	r.t.Cleanup(func() { c.Close() })
	check(r.t, c.SetDeadline(time.Now().Add(patience)))
	return raw{c, r.t}
}

// raw logs in, and clears the first unit attention.
func (r *rig) raw(opt options) raw {
	r.t.Helper()
	c := r.connect(opt)
	check(r.t, c.LogIn())
	wantSense(r.t, c.ask(c.Command(testUnitReady)).Status(), 0x06, 0x2900)
	return c
}

func (c raw) send(pdus ...*iscsitest.PDU) {
	c.t.Helper()
	check(c.t, c.Send(pdus...))
}

func (c raw) ask(p *iscsitest.PDU) *iscsitest.PDU {
	c.t.Helper()
	reply, err := c.Exchange(p)
	check(c.t, err)
	return reply
}

// expect reads a PDU, which must have that opcode and belong to request.
func (c raw) expect(opcode byte, request *iscsitest.PDU) *iscsitest.PDU {
	c.t.Helper()
	p, err := c.Receive()
	check(c.t, err)
	if p.Opcode() != opcode || p.Get(iscsitest.AtTag) != request.Get(iscsitest.AtTag) {
		c.t.Fatalf("got % x, want opcode %#x for task %d", p.Header, opcode, request.Get(iscsitest.AtTag))
	}
	return p
}

// sync checks that the target has taken all that was sent, and has nothing to say.
func (c raw) sync() *iscsitest.PDU {
	c.t.Helper()
	ping := c.Request(iscsitest.OpNOPOut|iscsitest.Immediate, iscsitest.FlagFinal, nil)
	c.send(ping)
	return c.expect(iscsitest.OpNOPIn, ping)
}

// manage returns the response to a task management function about victim, which may be nil.
func (c raw) manage(function byte, victim *iscsitest.PDU) byte {
	c.t.Helper()
	p := c.Request(iscsitest.OpTaskRequest|iscsitest.Immediate, iscsitest.FlagFinal|function, nil)
	if victim != nil {
		p.Set(20, victim.Get(iscsitest.AtTag)).Set(32, victim.Get(iscsitest.AtCmdSN))
	}
	c.send(p)
	return c.expect(iscsitest.OpTaskResponse, p).Header[2]
}

// wantDropped reads until the target ends the connection.
func (c raw) wantDropped() {
	c.t.Helper()
	for {
		if _, err := c.Receive(); errors.Is(err, os.ErrDeadlineExceeded) {
			c.t.Fatal("the target kept the connection")
		} else if err != nil {
			return
		}
	}
}

var testUnitReady = command{CDB: []byte{0, 0, 0, 0, 0, 0}}

func write16(lba uint64, data []byte) command {
	return command{CDB: iscsitest.CDB16(0x8a, 0, lba, uint32(len(data)/512)), Out: data}
}

func read16(lba uint64, length int) command {
	return command{CDB: iscsitest.CDB16(0x88, 0, lba, uint32(length/512)), In: length}
}

func filled(b byte, n int) []byte { return bytes.Repeat([]byte{b}, n) }

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func wantSense(t *testing.T, err error, key byte, code uint16) (sense []byte) {
	t.Helper()
	e, ok := errors.AsType[*iscsitest.StatusError](err)
	if !ok || e.Status != 0x02 || e.Key != key || e.Code != code {
		t.Fatalf("got %v, want sense key %#02x, code %#04x", err, key, code)
	}
	return e.Sense
}

func wantStatus(t *testing.T, err error, status byte) {
	t.Helper()
	if e, ok := errors.AsType[*iscsitest.StatusError](err); !ok || e.Status != status {
		t.Fatalf("got %v, want the status %#02x", err, status)
	}
}

func wantConflict(t *testing.T, err error) {
	t.Helper()
	wantStatus(t, err, 0x18)
}

func eventually(t testing.TB, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(2 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
	}
}

// pending is a call that runs in the background.
type pending chan error

func background(f func() error) pending {
	p := make(pending, 1)
	go func() { p <- f() }()
	return p
}

func (p pending) wantWaiting(t *testing.T, what string) {
	t.Helper()
	select {
	case err := <-p:
		t.Fatalf("%s did not wait: %v", what, err)
	case <-time.After(moment):
	}
}
