package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/iscsitest"
)

func leaveALoneOwnerAlone(t *testing.T, tm team) {
	lone := newGateway(t, tm.store, "--lun", "disk0:1G").start()
	load := startTraffic(lone)
	standby := tm.gateway(earlyExpiry).start()
	reach(standby, lone)
	load.advance(50)
	if standby.takeovers("") != 0 {
		t.Fatal("the standby took over from a live owner")
	}
	lone.run("handover").fails(1, "without --zookeeper")
	lone.stop()
	load.follow(standby)
	load.end()
}

func changeTheLUNs(t *testing.T, tm team) {
	// Both find an empty store, and make its first LUN.
	g := []*gateway{tm.gateway(lateExpiry).launch(), tm.gateway(lateExpiry).launch()}
	first, _ := winner("disk0", g[0].ready(), g[1].ready())
	if luns := first.status().LUNs; len(luns) != 1 {
		t.Fatalf("the store has the LUNs %+v", luns)
	}
	gone := func(name string) {
		for _, each := range g {
			eventually(t, name+" is gone", func() bool { return each.targetOf(name).Name == "" })
		}
	}
	withDisk := func(active *gateway, name string, use func(*iscsitest.Session)) {
		session := active.dial(name)
		use(session)
		must(t, session.Logout(bounded(t)))
	}
	data := noise(1, 8192)

	g[0].run("lun", "create", "new:1G").ok()
	active, _ := winner("new", g...)
	withDisk(active, "new", func(s *iscsitest.Session) { write(t, s, 0, data) })
	active.run("snapshot", "create", "new@before").ok()
	withDisk(active, "new", func(s *iscsitest.Session) { write(t, s, 0, noise(2, 8192)) })
	active.run("snapshot", "rollback", "new@before", "--yes").ok()
	active, standbys := winner("new", g...)
	active.run("handover", "new").ok()
	withDisk(standbys[0], "new", func(s *iscsitest.Session) { holds(t, s, 0, data) })

	standbys[0].run("lun", "rename", "new", "renamed").ok()
	gone("new")
	active, standbys = winner("renamed", g...)
	withDisk(active, "renamed", func(s *iscsitest.Session) {
		standbys[0].run("lun", "rename", "renamed", "other").fails(4, active.Addr)
		standbys[0].run("lun", "delete", "renamed", "--yes").fails(4, active.Addr)
		holds(t, s, 0, data)
	})
	settled("renamed", active, standbys...)
	active.run("lun", "delete", "renamed", "--yes").ok()
	gone("renamed")
}

func moveLUNsTogether(t *testing.T, tm team) {
	const name = "iqn.2026-12.org.example:both"
	lun := func(name string) string { return fmt.Sprintf("[[target.lun]]\nname = %q\nsize = '1G'\n", name) }
	text := fmt.Sprintf("zookeeper-auth = {user = 'gateways', secret = 'the right one'}\n[[target]]\nname = %q\n", name) + lun("disk0") + lun("disk1")
	file := writeFile(t, "hdfslun.toml", text)
	tm.zookeeper += "/closed/site1"
	g := startInTurn(tm.gateway(lateExpiry, "--config", file), tm.gateway(lateExpiry, "--config", file))

	stranger := tm.gateway("--zookeeper-auth-file", writeFile(t, "auth", "gateways:a wrong one\n")).launch().wait()
	stranger.fails(1, "other credentials")
	if strings.Contains(stranger.stderr+g[0].log(), " one") {
		t.Error("a secret is in a log")
	}

	dial := func(g *gateway, number int) (session *iscsitest.Session) {
		eventually(t, "the login works", func() bool {
			var err error
			session, err = g.tryDial(iscsitest.Options{Target: name, LUN: number})
			return err == nil
		})
		return session
	}
	early := dial(g[0], 0)
	must(t, os.WriteFile(file, []byte(text+lun("disk2")), 0o600))
	for _, each := range g {
		each.signal(syscall.SIGHUP)
		each.awaitLog("reloaded", 1)
	}
	settled("disk2", g[0], g[1])
	for number, session := range []*iscsitest.Session{early, dial(g[0], 1), dial(g[0], 2)} {
		write(t, session, 0, noise(byte(number), 4096))
	}
	g[0].kill()
	for number := range 3 {
		holds(t, dial(g[1], number), 0, noise(byte(number), 4096))
	}
}

func TestFailoverFlagsThatCannotWorkAreRefused(t *testing.T) {
	t.Parallel()
	const zookeeper = "--zookeeper=127.0.0.1:1" // never dialled
	cached := writeFile(t, "ietd.conf", "Target iqn.2026-12.org.example:t\nLun 0 Path=/a,IOMode=wb\n")
	for want, args := range map[string][]string{
		"would lose the cached writes": {zookeeper, "--write-cache", "on"},
		"ietd.conf:2: LUN a":           {zookeeper, "--config", cached},
		"not a URL":                    {"--zookeeper", "zk://127.0.0.1"},
		"must be from":                 {zookeeper, "--zookeeper-timeout", "1ms"},
		"stands for all addresses":     {zookeeper, "--advertise", "0.0.0.0"},
		"takes a program":              {zookeeper, "--role-hook", "/no/such/hook"},
		"must hold USER:SECRET":        {zookeeper, "--zookeeper-auth-file", writeFile(t, "auth", "word")},
		"no use without --zookeeper":   {"--advertise", "127.0.0.1"},
	} {
		newGateway(t, dirStore(t), args...).launch().wait().fails(2, want)
	}
	hdfslun(t, "handover").fails(1, "no daemon is running")
}
