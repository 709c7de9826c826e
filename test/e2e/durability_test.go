package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/relay"
)

func TestWithNoWriteCacheOrNoLogEveryAcknowledgedWriteIsInTheStore(t *testing.T) {
	t.Parallel()
	for _, flag := range []string{"--write-cache=off", "--log-size=0"} {
		g := newGateway(t, dirStore(t), "--lun", "disk:8M", "--chunk-size", "64K", "--takeover", flag).start()
		session := g.dial("disk")
		for i := range int64(20) {
			must(t, session.WriteAt(bounded(t), noise(byte(i), 4096), i*40960))
		}
		g.burn()
		session = g.start().dial("disk")
		for i := range int64(20) {
			holds(t, session, i*40960, noise(byte(i), 4096))
		}
	}
}

func TestSIGTERMDoesNotWaitForEverForTheStore(t *testing.T) {
	t.Parallel()
	binary(t)
	cluster := hdfstest.Shared(t)
	nameNode := relay.New(t, cluster.Addr("nn1"))
	g := newGateway(t, "hdfs://"+nameNode.Addr+cluster.TempDir(t), "--lun", "disk:1G").start()
	must(t, g.dial("disk").WriteAt(bounded(t), noise(1, 8192), 0))
	nameNode.Cut()
	g.signal(syscall.SIGTERM)
	g.wait().fails(1, "not answering", "same state directory")
	nameNode.Heal()
	holds(t, g.start().dial("disk"), 0, noise(1, 8192))
}

func TestArrayLosesAMemberAndIsRepaired(t *testing.T) {
	t.Parallel()
	members := []string{t.TempDir(), t.TempDir(), t.TempDir()}
	g := newGateway(t, strings.Join(members, ","), busyLUN...).start("--replicas", "2")
	write(t, g.dial("disk"), 0, noise(1, 32*mib))
	g.stop()
	takeAway := func(member string) (remount func()) {
		away := filepath.Join(t.TempDir(), "away")
		must(t, os.Rename(member, away))
		must(t, os.Mkdir(member, 0o700))
		return func() {
			must(t, os.Remove(member)) // fails if the daemon wrote into the bare mount point
			must(t, os.Rename(away, member))
		}
	}

	remount := takeAway(members[0])
	session := g.start().dial("disk")
	holds(t, session, 0, noise(1, 32*mib))
	write(t, session, 0, noise(2, 16*mib))
	contains(t, g.run("status").ok(), "is out", "check --repair")
	g.stop()
	remount()
	g.run("check", "--repair").ok()
	g.run("check", "--read-data").ok()

	takeAway(members[1])
	holds(t, g.start().dial("disk"), 0, append(noise(2, 16*mib), noise(1, 32*mib)[16*mib:]...))
}

func TestDamagedLUNStopsNoOther(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t)).start("--lun", "good:1G", "--sector-size", "4096", "--lun", "bad:1G")
	write(t, g.dial("good"), 0, noise(1, mib))
	write(t, g.dial("bad"), 0, noise(2, mib))
	id := g.lun("bad").ID
	g.stop()
	for path, size := range tree(t, g.Store) {
		if strings.Contains(path, id) {
			must(t, os.WriteFile(path, make([]byte, size), 0o600))
		}
	}
	g.burn()

	g.start().serves("good")
	holds(t, g.dial("good"), 0, noise(1, mib))
	contains(t, g.log(), "damaged LUN is not served")
	g.run("check").fails(3)
	g.run("lun", "delete", "bad", "--yes").ok()
	g.run("check").ok()
	if size := g.lun("good").SectorSize; size != 4096 {
		t.Errorf("the sector size is %d", size)
	}
}
