package e2e

import (
	"bytes"
	"cmp"
	"errors"
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/internal/testkit/relay"
	"github.com/hdfslun/hdfslun/internal/testkit/zktest"
)

func TestFailover(t *testing.T) {
	zk := zktest.New(t)
	for name, scenario := range map[string]func(*testing.T, team){
		"kill":                              killTheActive,
		"freeze and wake":                   freezeAndWake,
		"partition from ZooKeeper":          partitionFromZooKeeper,
		"partition from HDFS":               partitionFromHDFS,
		"two standbys racing":               raceTwoStandbys,
		"handover":                          handOver,
		"takeover at the start":             takeOverAtTheStart,
		"files in a mount":                  moveTheFilesOfAMount,
		"an export is cut short":            sweepAnExportAfterAFailover,
		"reservations and identity":         carryReservationsAndIdentity,
		"a live owner outside the election": leaveALoneOwnerAlone,
		"commands during failovers":         throwCommandsAtFailovers,
		"a rolling upgrade":                 upgradeOneAtATime,
		"LUNs come and go":                  changeTheLUNs,
		"a target's LUNs move together":     moveLUNsTogether,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			scenario(t, newTeam(t, zk))
		})
	}
}

func killTheActive(t *testing.T, tm team) {
	g := tm.start(2, lateExpiry)
	eventually(t, "discovery lists just the two portals", func() bool {
		portals, err := iscsitest.Discover(bounded(t), g[1].Addr, iscsitest.Options{})
		must(t, err)
		got := portals[targetPrefix+"disk0"]
		return len(got) == 2 && slices.Contains(got, g[0].Addr) && slices.Contains(got, g[1].Addr)
	})
	reach(g[1], g[0])
	changes := g[1].status().Store.NameNodeChanges
	load := startTraffic(g[0])
	load.advance(100)
	if now := g[1].status().Store.NameNodeChanges; now != changes {
		t.Errorf("the standby has made %d changes in HDFS", now-changes)
	}
	g[0].kill()
	load.follow(g[1])

	settled("disk0", g[1], g[0].start())
	g[1].burn()
	load.follow(g[0])
	load.end()
	if g[0].takeovers("process is gone") != 1 || g[1].takeovers("process is gone") != 1 {
		t.Error("each gateway should have seen the other's death")
	}
}

func freezeAndWake(t *testing.T, tm team) {
	g := tm.start(2, earlyExpiry)
	load, reader := startTraffic(g[0]), reach(g[0], g[0])
	old, fresh := noise(1, 4096), noise(2, 4096)
	write(t, reader, trafficSize, old)

	g[0].signal(syscall.SIGSTOP)
	write(t, reach(g[1], g[1]), trafficSize, fresh)
	got, answered := make([]byte, len(fresh)), make(chan error)
	go func() { answered <- reader.ReadAt(bounded(t), got, trafficSize) }()
	time.Sleep(100 * time.Millisecond) // the read should be the first thing that it sees
	g[0].signal(syscall.SIGCONT)
	if err := <-answered; !errors.Is(err, iscsitest.ErrDisconnected) {
		t.Errorf("the replaced gateway answered a read: %v; with old data: %v", err, bytes.Equal(got, old))
	}

	load.follow(g[1])
	settled("disk0", g[1], g[0])
	holds(t, reach(g[0], g[1]), trafficSize, fresh)
	load.end()
	if g[1].takeovers("process is gone") != 0 {
		t.Error("a frozen gateway was taken for dead")
	}
}

func partitionFromZooKeeper(t *testing.T, tm team) {
	link := relay.New(t, tm.zookeeper)
	g := startInTurn(tm.gateway(earlyExpiry, "--zookeeper", link.Addr), tm.gateway(earlyExpiry))
	load := startTraffic(g[0])
	link.Cut()
	load.follow(g[1])
	reach(g[0], g[1]) // the store tells it where to redirect
	contains(t, strings.Join(g[0].status().Warnings, "\n"), "ZooKeeper does not answer")
	link.Heal()
	settled("disk0", g[1], g[0])
	load.end()
}

// partitionFromHDFS cuts off the NameNode alone. That is the worse case: DataNodes go on taking the open log's data.
func partitionFromHDFS(t *testing.T, tm team) {
	cluster := hdfstest.Shared(t)
	link := relay.New(t, cluster.Addr("nn1"))
	cutOff := tm.gateway()
	cutOff.Store = "hdfs://" + link.Addr + strings.TrimPrefix(tm.store, cluster.URL)
	g := startInTurn(cutOff, tm.gateway())
	load := startTraffic(g[0])
	link.Cut()
	load.follow(g[1])
	reach(g[0], g[1]) // ZooKeeper tells it where to redirect
	link.Heal()
	settled("disk0", g[1], g[0])
	g[1].run("handover").ok()
	load.follow(g[0])
	load.end()
}

// raceTwoStandbys keeps the standbys from knowing of each other, so that both go for the LUN at the same moment.
func raceTwoStandbys(t *testing.T, tm team) {
	g := []*gateway{tm.gateway(lateExpiry, "--zookeeper", tm.zookeeper+"/a"), tm.gateway(lateExpiry, "--zookeeper", tm.zookeeper+"/b")}
	first := newGateway(t, tm.store, "--lun", "disk0:1G", "--write-cache", "off").start()
	load := startTraffic(first)
	reach(g[0].start(), first)
	reach(g[1].start(), first)
	first.stop()
	eventually(t, "one takes over", func() bool { return g[0].takeovers("")+g[1].takeovers("") > 0 })
	if g[0].takeovers("") == 0 {
		slices.Reverse(g)
	}
	load.follow(g[0])
	reach(g[1], g[0])
	load.end()
	if g[1].takeovers("") != 0 {
		t.Error("both took over")
	}

	// In one election they line up.
	g[1].stop()
	g[1].Args = g[0].Args
	third := tm.gateway(g[0].Args...)
	settled("disk0", g[0], g[1].start(), third.start())
	load.start(load.session)
	load.advance(10)
	g[0].kill()
	next, rest := winner("disk0", g[1], third)
	load.follow(next)
	reach(rest[0], next)
	load.end()
}

func handOver(t *testing.T, tm team) {
	hook := writeFile(t, "hook", "#!/bin/sh\necho \"$@\" >>\"$0.calls\"\n")
	must(t, os.Chmod(hook, 0o700))
	g := startInTurn(tm.gateway(lateExpiry, "--role-hook", hook), tm.gateway(lateExpiry), tm.gateway(lateExpiry))
	load := startTraffic(g[0])
	g[1].run("handover").fails(1, "standby", g[0].Addr)
	g[0].run("handover", "nosuch").fails(1, "no target or LUN")
	contains(t, g[0].run("handover", "disk0", "--to", g[2].Addr).ok(), g[2].Addr)
	load.follow(g[2])
	settled("disk0", g[2], g[0], g[1])

	g[2].stop()
	load.follow(g[0])
	g[1].stop()
	eventually(t, "the last standby is gone", func() bool { return len(g[0].targetOf("disk0").Gateways) == 1 })
	g[0].run("handover").fails(1, "there is no standby")
	load.end()
	g[0].stop()
	if g[0].takeovers("process is gone") != 0 {
		t.Error("a gateway that was stopping was taken for dead")
	}
	calls, err := os.ReadFile(hook + ".calls")
	must(t, err)
	if got := strings.ReplaceAll(string(calls), " "+targetPrefix+"disk0\n", ","); got != "active,standby,active,stopped," {
		t.Errorf("the hook was told: %s", got)
	}
}

func carryReservationsAndIdentity(t *testing.T, tm team) {
	const reservationConflict = 0x18
	g := tm.start(2, lateExpiry)
	holder := iscsitest.Options{Target: targetPrefix + "disk0", Initiator: "iqn.2026-12.test.hdfslun:holder", ISID: 7}
	session, err := g[0].tryDial(holder)
	must(t, err)
	do := func(command iscsitest.Command) []byte {
		result, err := session.Do(bounded(t), command)
		must(t, err)
		return result.Data
	}
	// Vital product data pages 0x80 and 0x83, and PERSISTENT RESERVE IN for the reservation, less its generation.
	describe := func() string {
		return string(slices.Concat(
			do(iscsitest.Command{CDB: []byte{0x12, 1, 0x80, 0, 255, 0}, In: 255}),
			do(iscsitest.Command{CDB: []byte{0x12, 1, 0x83, 1, 0, 0}, In: 256}),
			do(iscsitest.Command{CDB: []byte{0x5e, 1, 0, 0, 0, 0, 0, 0, 24, 0}, In: 24})[4:]))
	}
	// PERSISTENT RESERVE OUT: REGISTER, then RESERVE as write exclusive.
	do(iscsitest.Command{CDB: []byte{0x5f, 0, 0, 0, 0, 0, 0, 0, 24, 0}, Out: slices.Concat(make([]byte, 8), []byte("holder's"), make([]byte, 8))})
	do(iscsitest.Command{CDB: []byte{0x5f, 1, 1, 0, 0, 0, 0, 0, 24, 0}, Out: slices.Concat([]byte("holder's"), make([]byte, 16))})
	before := describe()
	contains(t, before, "holder's")

	load := newLoad(t, trafficSize)
	load.start(session)
	load.advance(10)
	g[0].burn()
	_ = load.stop()
	err = reach(g[1], g[1]).WriteAt(bounded(t), noise(1, sector), 0)
	if refusal, ok := errors.AsType[*iscsitest.StatusError](err); !ok || refusal.Status != reservationConflict {
		t.Errorf("another initiator's write: got %v, want a reservation conflict", err)
	}
	session, err = g[1].tryDial(holder)
	must(t, err)
	if after := describe(); after != before {
		t.Errorf("the disk was %q, and is %q", before, after)
	}
	load.verify(session, acknowledgedWrites)
	write(t, session, 0, noise(1, sector))
}

func TestTheActiveGatewayOutlivesZooKeeper(t *testing.T) {
	t.Parallel()
	zk := zktest.New(t)
	g := newTeam(t, zk).start(2, earlyExpiry)
	load := startTraffic(g[0])
	zk.Kill()
	for _, each := range g {
		each.awaitLog("no session with ZooKeeper", 1)
	}
	load.advance(10)
	reach(g[1].start(), g[0]) // one that starts meanwhile finds the active one too
	must(t, zk.Start())
	settled("disk0", g[0], g[1])
	load.end()
}

// TestRepeatedFailovers moves a LUN back and forth in every way in turn. HDFSLUN_SOAK_FAILOVERS says how often.
func TestRepeatedFailovers(t *testing.T) {
	t.Parallel()
	ways := []func(active, standby *gateway){
		func(active, _ *gateway) { active.kill() },
		func(active, _ *gateway) { active.run("handover").ok() },
		func(active, _ *gateway) { active.burn() },
		func(active, _ *gateway) { active.stop() },
		func(active, standby *gateway) {
			active.signal(syscall.SIGSTOP)
			reach(standby, standby).Close()
			active.signal(syscall.SIGCONT)
		},
	}
	count, err := strconv.Atoi(cmp.Or(os.Getenv("HDFSLUN_SOAK_FAILOVERS"), strconv.Itoa(len(ways))))
	must(t, err)
	g := newTeam(t, zktest.New(t)).start(2, earlyExpiry, "--chunk-size", "1M", "--log-size", "32M")
	load := startTraffic(g[0])
	for i := range count {
		ways[i%len(ways)](g[0], g[1])
		load.follow(g[1])
		if !g[0].running() {
			g[0].start()
		}
		slices.Reverse(g)
		settled("disk0", g[0], g[1])
	}
	load.end()
	g[0].run("check", "--read-data").ok()
}
