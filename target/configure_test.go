package target_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/netip"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

var reportLUNs = command{CDB: []byte{0xa0, 8: 1, 11: 0}, In: 256}

func TestNewSettingsApplyWithoutDroppingSessions(t *testing.T) {
	cfg := serving(targetName, newDisk())
	r := start(t, cfg)
	s := r.dial(options{})
	cfg.Auth = guarded
	r.configure(cfg, serving(otherName, newDisk()))
	r.wantRefusal(options{}, 0x0201)
	other := r.dial(options{Target: otherName})

	cfg.Allow = func(string, netip.Addr) bool { return false }
	r.configure(cfg)
	r.wantRefusal(options{User: "first", Secret: "first-secret"}, 0x0202)
	<-other.Done()
	_, err := s.Do(r.ctx, write16(0, filled(1, 512))) // without even a unit attention
	check(t, err)
}

func TestLUNsComeAndGo(t *testing.T) {
	first, second := newDisk(), newDisk()
	cfg := serving(targetName, first, second)
	cfg.LUNs[1].Number = 300
	r := start(t, serving(targetName, first))
	s := r.dial(options{})
	r.configure(cfg)
	_, err := s.Do(r.ctx, testUnitReady)
	wantSense(t, err, 0x06, 0x3f0e)
	if got, want := r.do(s, reportLUNs), []byte{3: 16, 16: 0x41, 17: 0x2c, 23: 0}; !bytes.Equal(got, want) {
		t.Errorf("REPORT LUNS: % x, want % x", got, want)
	}
	high := r.dial(options{LUN: 0x4000 | 300})
	check(t, high.WriteAt(r.ctx, filled(1, 512), 0))
	first.wantCalls(t)

	stalled, release := second.stall(t, "write", 1)
	write := background(func() error { return high.WriteFUA(r.ctx, filled(2, 512), 0) })
	stalled()
	removal := background(func() error {
		return r.Configure(r.ctx, target.Config{Targets: []target.Target{serving(targetName, first)}})
	})
	eventually(t, "the LUN is gone", func() bool { return len(r.do(s, reportLUNs)) == 16 })
	wantSense(t, r.try(high, testUnitReady), 0x05, 0x2500)
	if kind := r.do(high, inquiry(0, 0, 36))[0]; kind != 0x7f {
		t.Errorf("INQUIRY of a missing LUN starts with %#x", kind)
	}
	removal.wantWaiting(t, "Configure")
	release()
	check(t, errors.Join(<-removal, <-write))
	second.wantCalls(t, "write", "write", "flush")
}

func TestRemovingATargetWaitsForItsCommands(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s := r.dial(options{})
	stalled, release := d.stall(t, "write", 1)
	write := background(func() error { return s.WriteAt(r.ctx, filled(1, 512), 0) })
	stalled()
	removal := background(func() error { return r.Configure(r.ctx, target.Config{}) })
	if err := <-write; !errors.Is(err, iscsitest.ErrDisconnected) {
		t.Errorf("the write: %v", err)
	}
	removal.wantWaiting(t, "Configure")
	r.wantRefusal(options{}, 0x0203)
	ctx, cancel := context.WithTimeout(r.ctx, moment)
	defer cancel()
	if err := r.Configure(ctx, target.Config{}); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a second Configure: %v", err)
	}

	r.configure(serving(targetName, d)) // the disk comes back with its old write still on the way
	again := r.dial(options{})
	newer := background(func() error { return again.WriteAt(r.ctx, filled(2, 512), 0) })
	newer.wantWaiting(t, "the newer write")
	release()
	check(t, errors.Join(<-newer, <-removal))
	r.wantData(again, 0, filled(2, 512))
}

func TestInitiatorsAreToldOfANewCapacity(t *testing.T) {
	d := newDisk()
	r := start(t, serving(targetName, d))
	s := r.dial(options{})
	wantSense(t, s.WriteAt(r.ctx, filled(1, 512), diskSize), 0x05, 0x2100)
	d.Resize(1 << 60)
	r.CapacityChanged(d)
	_, err := s.Do(r.ctx, testUnitReady)
	wantSense(t, err, 0x06, 0x2a09)
	if size, err := s.ReadCapacity(r.ctx); size != 1<<60 {
		t.Errorf("the size is %d: %v", size, err)
	}
	if got := r.do(s, command{CDB: []byte{0x25, 9: 0}, In: 8}); !bytes.HasPrefix(got, filled(0xff, 4)) {
		t.Errorf("READ CAPACITY(10): % x", got)
	}
	check(t, s.WriteAt(r.ctx, filled(1, 512), 1<<60-512))
	r.wantData(d, 1<<60-512, filled(1, 512))
}

func TestAStandbySendsInitiatorsToTheActiveServer(t *testing.T) {
	d := newDisk()
	active, standby := start(t, serving(targetName, d)), start(t, target.Target{Name: targetName, Standby: true})
	standby.wantRefusal(options{}, 0x0301)
	standby.configure(target.Target{Name: targetName, Standby: true, Redirect: active.addr})
	s := standby.dial(options{})
	if s.Addr() != active.addr || standby.Stats().Redirects != 1 {
		t.Errorf("logged in at %s, want %s; %+v", s.Addr(), active.addr, standby.Stats())
	}
	if err := standby.connect(options{}).LogIn(); !strings.Contains(err.Error(), "0101") {
		t.Errorf("the redirect is not temporary: %v", err)
	}
	check(t, s.WriteAt(active.ctx, filled(1, 512), 0))

	active.configure(target.Target{Name: targetName, Standby: true, Redirect: standby.addr})
	<-s.Done()
	standby.configure(serving(targetName, d))
	active.wantData(active.dial(options{}), 0, filled(1, 512))
}

func TestAServerWithNoConfigurationAsksForPatience(t *testing.T) {
	s := target.NewServer(target.Options{})
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	served := background(func() error { return s.Serve(l) })
	(&rig{t: t, ctx: t.Context(), addr: l.Addr().String()}).wantRefusal(options{}, 0x0301)
	check(t, errors.Join(s.Shutdown(t.Context()), <-served))
}

func TestABadConfigurationChangesNothing(t *testing.T) {
	r := start(t, serving(targetName, newDisk()))
	s := r.dial(options{})
	stored := func(state string) func(*target.Target) {
		return func(c *target.Target) { check(t, c.LUNs[0].Disk.(*testDisk).SaveReservations(r.ctx, []byte(state))) }
	}
	type unhashable struct {
		target.Disk
		_ []int
	}
	for want, spoil := range map[string]func(*target.Target){
		"not an iSCSI name":    func(c *target.Target) { c.Name = "disk" },
		"use letters":          func(c *target.Target) { c.Name = "iqn.a b" },
		"defined twice":        func(c *target.Target) { c.LUNs[1].Number = 0 },
		"from 0 to 16383":      func(c *target.Target) { c.LUNs[1].Number = 1 << 14 },
		"sector size":          func(c *target.Target) { c.LUNs[0].SectorSize = 520 },
		"printable":            func(c *target.Target) { c.LUNs[0].Serial = "\n" },
		"ID must be set":       func(c *target.Target) { c.LUNs[0].ID = "" },
		"another disk":         func(c *target.Target) { c.LUNs[0].ID = c.LUNs[1].ID },
		"Disk must be set":     func(c *target.Target) { c.LUNs[0].Disk = nil },
		"comparable":           func(c *target.Target) { c.LUNs[0].Disk = unhashable{} },
		"has no secret":        func(c *target.Target) { c.Auth.Incoming = []target.Credential{{User: "a"}} },
		"HOST:PORT":            func(c *target.Target) { c.Redirect = "somewhere" },
		"MaxBurstLength":       func(c *target.Target) { c.Params.MaxBurstLength = 100 },
		"version 2":            stored(`{"version":2}`),
		"contradict":           stored(`{"version":1,"type":1,"holder":"nobody"}`),
		"loading reservations": stored(`{`),
	} {
		cfg := serving(otherName, newDisk(), newDisk())
		spoil(&cfg)
		if err := r.Configure(r.ctx, target.Config{Targets: []target.Target{cfg}}); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
	check(t, s.WriteAt(r.ctx, filled(1, 512), 0))
	r.wantRefusal(options{Target: otherName}, 0x0203)
}

func TestSecretsStayOutOfLogs(t *testing.T) {
	var log bytes.Buffer
	logger := slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	cfg := serving(targetName, newDisk())
	cfg.Auth = guarded
	r := startWith(t, target.Options{Logger: logger}, cfg)
	r.wantRefusal(options{User: "first-secret", Secret: "first"}, 0x0201) // typed into the wrong fields
	r.dial(options{User: "first", Secret: "first-secret"})
	check(t, r.Shutdown(r.ctx))
	logger.Info("settings", "account", guarded.Outgoing, "printed", fmt.Sprintf("%v %+v %#v", guarded, guarded, guarded))
	if text := log.String(); strings.Contains(text, "-secret") || !strings.Contains(text, "login failed") {
		t.Errorf("the log:\n%s", text)
	}
}
