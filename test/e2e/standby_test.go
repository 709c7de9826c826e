package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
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

func takeOverAtTheStart(_ *testing.T, tm team) {
	g := tm.start(2, lateExpiry)
	load := startTraffic(g[0])
	usurper := tm.gateway(lateExpiry, "--takeover").start()
	load.follow(usurper)
	settled("disk0", usurper, g...)

	// The flag is spent: this gateway stands by like any other, also across a reload.
	usurper.run("handover", "--to", g[1].Addr).ok()
	load.follow(g[1])
	usurper.signal(syscall.SIGHUP)
	usurper.awaitLog("reloaded", 1)
	settled("disk0", g[1], g[0], usurper)
	load.end()
}

func moveTheFilesOfAMount(t *testing.T, tm team) {
	dirs := []string{mountPoint(t), mountPoint(t)}
	g := startInTurn(tm.gateway(lateExpiry, "--lun", "disk0:1G", "--mount", dirs[0]), tm.gateway(lateExpiry, "--mount", dirs[1]))
	absent := func(dir string) bool {
		_, err := os.Stat(dir + "/disk0")
		return errors.Is(err, os.ErrNotExist)
	}
	// replace demands that the LUN's file has old, and puts fresh in its place.
	replace := func(dir string, old, fresh []byte) *os.File {
		t.Helper()
		eventually(t, "the file is in "+dir, func() bool { return !absent(dir) })
		file, err := os.OpenFile(dir+"/disk0", os.O_RDWR, 0)
		must(t, err)
		t.Cleanup(func() { file.Close() })
		got := make([]byte, len(old))
		if _, err := file.ReadAt(got, 0); err != nil || !bytes.Equal(got, old) {
			t.Fatalf("the file in %s lacks the last write: %v", dir, err)
		}
		_, err = file.WriteAt(fresh, 0)
		must(t, err)
		return file
	}
	if !absent(dirs[1]) {
		t.Error("the standby shows the file")
	}
	file := replace(dirs[0], make([]byte, 8192), noise(1, 8192))
	g[0].run("handover").fails(4, "is open")
	must(t, file.Close())
	eventually(t, "the kernel has released the file", func() bool { return g[0].run("handover").code != 4 })
	settled("disk0", g[1], g[0])
	if !absent(dirs[0]) {
		t.Error("the old gateway still shows the file")
	}

	file = replace(dirs[1], noise(1, 8192), noise(2, 8192))
	usurper := tm.gateway(lateExpiry, "--takeover").start()
	settled("disk0", usurper, g...)
	if _, err := file.ReadAt(make([]byte, sector), 0); !errors.Is(err, syscall.ESTALE) {
		t.Errorf("a read of a file that was open through a takeover: %v", err)
	}
	usurper.kill()
	next, _ := winner("disk0", g...)
	replace(dirs[slices.Index(g, next)], noise(2, 8192), noise(3, 8192))
}

func sweepAnExportAfterAFailover(t *testing.T, tm team) {
	g := tm.start(2, lateExpiry)
	write(t, reach(g[0], g[0]), 0, noise(1, 16*mib)) // more than the way to the pipe holds
	export, output := g[0].beginExport("disk0")
	if len(g[1].lun("disk0").Snapshots) != 1 {
		t.Fatal("the export has no snapshot")
	}
	g[0].kill()
	output.Close()
	_ = export.Wait()
	eventually(t, "the export's snapshot is gone", func() bool { return len(g[1].lun("disk0").Snapshots) == 0 })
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
		session := active.keepDialling(iscsitest.Options{Target: targetPrefix + name})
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
	if logs := stranger.stderr + g[0].log(); strings.Contains(logs, "right one") || strings.Contains(logs, "wrong one") {
		t.Error("a secret is in a log")
	}

	dial := func(g *gateway, number int) *iscsitest.Session {
		return g.keepDialling(iscsitest.Options{Target: name, LUN: number})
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
		"has no PEM certificate":       {zookeeper, "--zookeeper-kerberos", "--keytab", "k", "--zookeeper-ca-file", writeFile(t, "ca", "word")},
		"--zookeeper-tls has no use":   {"--zookeeper-tls"},
		"no use without --zookeeper":   {"--advertise", "127.0.0.1"},
	} {
		newGateway(t, dirStore(t), args...).launch().wait().fails(2, want)
	}
	hdfslun(t, "handover").fails(1, "no daemon is running")
}
