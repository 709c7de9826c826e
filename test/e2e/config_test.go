package e2e

import (
	"fmt"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
)

func TestSIGHUPAppliesAGoodFileAndKeepsSessions(t *testing.T) {
	t.Parallel()
	const archive, extra = "iqn.2026-12.org.example:archive", "iqn.2026-12.org.example:extra"
	targetWith := func(name, secret string, luns ...string) string {
		text := fmt.Sprintf("[[target]]\nname = %q\nchap = [{ user = 'host', secret = %q }]\n", name, secret)
		for _, l := range luns {
			number, name, _ := strings.Cut(l, ":")
			text += fmt.Sprintf("[[target.lun]]\nnumber = %s\nname = %q\nsize = '64M'\n", number, name)
		}
		return text
	}
	path := writeFile(t, "hdfslun.toml", "chunk-size = '1M'\n"+targetWith(archive, "the-first-secret", "0:a"))
	g := newGateway(t, dirStore(t), "--config", path).start()
	reload := func(text, outcome string) {
		t.Helper()
		times := strings.Count(g.log(), outcome)
		must(t, os.WriteFile(path, []byte(text), 0o600))
		g.signal(syscall.SIGHUP)
		g.awaitLog(outcome, times+1)
	}
	login := func(target, secret string, number int) (*iscsitest.Session, error) {
		return g.tryDial(iscsitest.Options{Target: target, User: "host", Secret: secret, LUN: number})
	}
	session, err := login(archive, "the-first-secret", 0)
	must(t, err)
	work := newLoad(t, 8*mib)
	work.start(session)

	reload(targetWith(archive, "the-second-secret", "0:a", "1:b")+targetWith(extra, "the-second-secret", "0:c"), "reloaded")
	contains(t, g.log(), "only at a restart", "chunk-size")
	if _, err := login(archive, "the-first-secret", 0); err == nil {
		t.Error("the old secret still works")
	}
	b, err := login(archive, "the-second-secret", 1)
	must(t, err)
	write(t, b, 0, noise(1, mib))

	for _, bad := range []string{"[[target", "cache-size = 'much'\n", targetWith(archive, "the-third-secret", "0:a") + "chunk-size = '4M'\n"} {
		reload(bad, "reloading failed")
		_, err = login(extra, "the-second-secret", 0)
		must(t, err)
	}
	contains(t, g.log(), "hdfslun.toml:1", "has a chunk size of 1 MiB")

	reload(targetWith(archive, "the-second-secret", "0:a")+targetWith(extra, "the-second-secret", "5:b"), "reloaded")
	b, err = login(extra, "the-second-secret", 5)
	must(t, err)
	holds(t, b, 0, noise(1, mib))

	// A clone is as closed as the LUN that it came from.
	g.run("snapshot", "create", "b@now").ok()
	g.run("lun", "clone", "b@now", "copy").ok()
	if _, err := g.tryDial(iscsitest.Options{Target: targetPrefix + "copy"}); err == nil {
		t.Error("the clone of a guarded LUN is open to all")
	}
	_, err = login(targetPrefix+"copy", "the-second-secret", 0)
	must(t, err)

	work.advance(5)
	must(t, work.stop())
	work.verify(session, acknowledgedWrites)
	if all := g.stdout.String() + g.log() + g.run("status", "--json").ok(); strings.Contains(all, "-secret") {
		t.Errorf("a secret is in:\n%s", all)
	}
}

func TestIetdConfNeverGivesABlankDiskUnasked(t *testing.T) {
	t.Parallel()
	const name = "iqn.2019-03.org.example:archive"
	path := writeFile(t, "ietd.conf", "Target "+name+`
	IncomingUser backup a-long-secret
	Lun 0 Path=/mnt/hdfs/archive0,Type=fileio,ScsiSN=arch0
	Lun 1 Path=/mnt/hdfs/archive1,Type=fileio,IOMode=ro
`)
	g := newGateway(t, dirStore(t), "--config", path)
	g.launch().wait().fails(1, "--create", "lun import")
	g.run("lun", "import", "archive0", writeFile(t, "old", string(noise(1, mib))), "--store", g.Store).ok()
	g.launch().wait().fails(1, "ietd.conf:4", "--create", "lun import archive1")

	g.start("--create")
	options := iscsitest.Options{Target: name, User: "backup", Secret: "a-long-secret"}
	first, err := g.tryDial(options)
	must(t, err)
	holds(t, first, 0, noise(1, mib))
	serial, err := first.Do(bounded(t), iscsitest.Command{CDB: []byte{0x12, 1, 0x80, 0, 255, 0}, In: 255})
	must(t, err)
	if contains(t, string(serial.Data), "arch0"); g.lun("archive0").WriteCache {
		t.Error("the LUN has a write cache, which ietd.conf does not give by default")
	}
	options.LUN = 1
	second, err := g.tryDial(options)
	must(t, err)
	if key, _ := refusal(second.WriteAt(bounded(t), noise(2, sector), 0)); key != dataProtect {
		t.Errorf("a write to the read-only LUN gives the sense key %d", key)
	}

	first.Close()
	second.Close()
	contains(t, g.run("lun", "rename", "archive0", "other").stderr, "config file still names")
	g.stop()
	g.launch().wait().fails(1, "once had LUN archive0")
}

func TestARenamedLUNOfTheTopLevelKeyIsNotMadeAnew(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t), "--config", writeFile(t, "hdfslun.toml", "lun = ['archive:1G']\n")).start()
	contains(t, g.run("lun", "rename", "archive", "other").stderr, "config file still names")
	g.stop()
	g.launch().wait().fails(1, "once had LUN archive")
}
