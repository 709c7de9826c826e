package e2e

import (
	"fmt"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// Small chunks and a small log keep merges, deletes and new log files going all through a short test.
var busyLUN = []string{"--lun", "disk:32M", "--chunk-size", "1M", "--log-size", "16M"}

func TestFaultsOnThreeDataNodes(t *testing.T) {
	t.Parallel()
	binary(t)
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 3})
	run := func(name string, test func(*testing.T, *gateway, *load)) {
		t.Run(name, func(t *testing.T) {
			g := newGateway(t, hdfsStore(t, cluster), busyLUN...)
			g.Env = append(g.Env, cluster.Env()...)
			test(t, g.start(), newLoad(t, 32*mib))
		})
	}
	run("KillUnderLoad", killUnderLoad)
	run("TakeoverFromAFrozenOwner", takeOverFromAFrozenOwner)
	run("SickCluster", func(t *testing.T, g *gateway, work *load) { rideOutASickCluster(t, cluster, g, work) })
}

func killUnderLoad(_ *testing.T, g *gateway, work *load) {
	for round := range 3 {
		work.start(g.dial("disk"))
		work.advance(30)
		if round == 1 { // once in mid-shutdown
			g.signal(syscall.SIGTERM)
			g.awaitLog("stopping", 1)
		}
		g.kill()
		_ = work.stop()
		g.launch() // and again in mid-recovery
		time.Sleep(time.Duration(work.seeds.IntN(150)) * time.Millisecond)
		work.verify(g.start().dial("disk"), acknowledgedWrites)
	}
	work.start(g.dial("disk"))
	work.advance(30)
	g.burn()
	_ = work.stop()
	work.verify(g.start().dial("disk"), flushedWrites)
	g.run("check", "--read-data").ok()
}

func takeOverFromAFrozenOwner(t *testing.T, old *gateway, work *load) {
	idle := old.dial("disk")
	work.start(old.dial("disk"))
	work.advance(30)
	heir := newGateway(t, old.Store, busyLUN...)
	heir.Env = old.Env
	heir.launch().wait().fails(4, fmt.Sprint(old.process.Pid), "--takeover")

	old.signal(syscall.SIGSTOP)
	session := heir.start("--takeover").dial("disk")
	answers := make(chan error)
	go func() { answers <- idle.ReadAt(bounded(t), make([]byte, sector), 0) }()
	go func() { answers <- idle.WriteFUA(bounded(t), noise(1, 4096), 0) }()
	go func() { answers <- idle.Flush(bounded(t)) }()
	old.signal(syscall.SIGCONT)
	for range 3 {
		if <-answers == nil {
			t.Error("the old owner answered a command after the takeover")
		}
	}
	old.wait().fails(5, "taken over")
	_ = work.stop()
	work.verify(session, flushedWrites)

	// The old owner's state directory has writes that it staged and never stored. They must not come back.
	write(t, session, 0, noise(2, 32*mib))
	heir.stop()
	holds(t, old.start().dial("disk"), 0, noise(2, 32*mib))
	old.run("check", "--read-data").ok()
}

func rideOutASickCluster(t *testing.T, cluster *hdfstest.Cluster, g *gateway, work *load) {
	session := g.dial("disk")
	work.start(session)
	goesOn := func(fault string) {
		t.Helper()
		began := time.Now()
		work.advance(60)
		t.Logf("%s: 60 more flushes took %v", fault, time.Since(began).Round(100*time.Millisecond))
	}
	goesOn("all well")

	cluster.Pause(t, "dn1")
	goesOn("a DataNode frozen")
	cluster.Resume(t, "dn1")

	cluster.SafeMode(t, true)
	eventually(t, "status warns of safe mode", func() bool { return len(g.status().Warnings) > 0 })
	cluster.SafeMode(t, false)
	goesOn("after safe mode")

	cluster.Kill(t, "nn1")
	contains(t, strings.Join(g.status().Warnings, "\n"), "does not answer")
	cluster.Restart(t, "nn1")
	goesOn("after a restart of the NameNode")
	eventually(t, "no warning lingers", func() bool { return len(g.status().Warnings) == 0 })

	cluster.Kill(t, "dn2")
	goesOn("a DataNode dead")
	must(t, work.stop())

	// With the DataNode still dead, another gateway reads it all from the other replicas.
	g.burn()
	work.verify(g.start("--takeover", "--cache-size", "0").dial("disk"), flushedWrites)
	g.stop()
}
