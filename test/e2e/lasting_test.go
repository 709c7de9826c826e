package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

var mergingLUN = []string{"--lun", "disk:64M", "--chunk-size", "1M", "--log-size", "8M", "--cache-size", "0"}

// scatter makes random 4 KiB writes, enough for many merges, and keeps them in want.
func scatter(t testing.TB, session *iscsitest.Session, random *rand.Rand, want []byte, writes int) {
	t.Helper()
	fresh := noise(byte(random.Uint32()), mib)
	for range writes {
		offset, from := random.IntN(len(want)/4096)*4096, random.IntN(mib-4096)
		copy(want[offset:], fresh[from:from+4096])
		must(t, session.WriteAt(bounded(t), want[offset:offset+4096], int64(offset)))
	}
	must(t, session.Flush(bounded(t)))
}

func warns(g *gateway, phrase string) bool {
	return strings.Contains(strings.Join(g.status().Warnings, "\n"), phrase)
}

func TestChunkFilesThatAreMovedAsideComeBackWhole(t *testing.T) {
	t.Parallel()
	g, want := newGateway(t, dirStore(t), mergingLUN...).start(), noise(1, 64*mib)
	write(t, g.dial("disk"), 0, want)
	g.stop()
	session := g.start().dial("disk")
	files, err := filepath.Glob(g.Store + "/.hdfslun/data/*/*/*.chunk")
	must(t, err)
	for _, name := range files[:4] {
		must(t, os.Rename(name, name+".aside"))
	}
	scatter(t, session, testseed.Rand(t), want, 6000)
	g.awaitLog("out of reach", 1)
	g.run("check").fails(3)
	for _, name := range files[:4] {
		must(t, os.Rename(name+".aside", name))
	}
	holds(t, session, 0, want)
	g.run("check", "--read-data").ok()
}

func TestFaultsThatLastOnRealDataNodes(t *testing.T) {
	t.Parallel()
	binary(t)
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 3})
	serve := func(t *testing.T, args ...string) *gateway {
		g := newGateway(t, hdfsStore(t, cluster), slices.Concat(mergingLUN, args)...)
		g.Env = append(g.Env, cluster.Env()...)
		return g
	}
	t.Run("TheScrubHasABadReplicaReplaced", func(t *testing.T) {
		g, data := serve(t, "--replicas", "2"), noise(7, mib)
		write(t, g.start().dial("disk"), 0, data)
		g.stop()
		replicasWith := func(data []byte) (names []string) {
			all, _ := filepath.Glob(cluster.Dir + "/dn*/data/current/*/current/finalized/*/*/blk_*[0-9]")
			return slices.DeleteFunc(all, func(name string) bool {
				content, _ := os.ReadFile(name) // it may have been deleted
				return !bytes.HasPrefix(content, data[:4096])
			})
		}
		flipBit(t, replicasWith(data)[1], 100)
		g.start("--scrub-every", "1s").awaitLog("replicas are damaged", 1)
		eventually(t, "both replicas are whole", func() bool { return len(replicasWith(data)) == 2 })
	})
	t.Run("ADeadDataNodeStopsOnlyReadsOfItsChunks", func(t *testing.T) {
		g, want := serve(t, "--replicas", "1").start(), noise(1, 64*mib)
		session := g.dial("disk")
		write(t, session, 0, want)
		cluster.Kill(t, "dn2")
		scatter(t, session, testseed.Rand(t), want, 6000)
		clear(want[4096:mib])
		must(t, errors.Join(session.Unmap(bounded(t), 4096, mib-4096), session.Flush(bounded(t))))
		g.run("snapshot", "create", "disk@during").ok()
		health := g.lun("disk").Health
		if health == nil || len(health.Unreachable) == 0 || len(health.Damaged) > 0 {
			t.Fatalf("the LUN's health is %+v", health)
		}
		last := health.Unreachable[len(health.Unreachable)-1]
		err := session.ReadAt(bounded(t), make([]byte, mib), last.Offset+last.Length-mib)
		if refused, ok := errors.AsType[*iscsitest.StatusError](err); !ok || refused.Status != 0x08 {
			t.Errorf("reading a chunk that is out of reach gives %v, want BUSY", err)
		}
		cluster.Restart(t, "dn2")
		eventually(t, "nothing is out of reach", func() bool { return len(g.lun("disk").Health.Unreachable) == 0 })
		holds(t, session, 0, want)
		g.run("check", "--read-data").ok()
	})
}

func TestAStoreThatIsMovedAwayIsWaitedFor(t *testing.T) {
	t.Parallel()
	binary(t)
	cluster := hdfstest.Shared(t)
	dir := cluster.TempDir(t)
	admin, err := hdfsclient.Dial(t.Context(), cluster.URL, hdfsclient.Options{})
	must(t, err)
	defer admin.Close()
	g, work := newGateway(t, cluster.URL+dir+"/luns", busyLUN...).start(), newLoad(t, 32*mib)
	work.start(g.dial("disk"))
	work.advance(30)
	must(t, admin.Rename(t.Context(), dir+"/luns", dir+"/away"))
	eventually(t, "status warns of the stall", func() bool { return warns(g, "has waited") })
	must(t, admin.Rename(t.Context(), dir+"/away", dir+"/luns"))
	work.advance(30)
	must(t, work.stop())
	g.burn()
	work.verify(g.start("--takeover").dial("disk"), flushedWrites)
}

func TestGatewaysThatFillOneQuotaFlushAllThatTheyAcknowledged(t *testing.T) {
	t.Parallel()
	binary(t)
	const gateways, piece = 6, 256 << 10
	cluster := hdfstest.Shared(t)
	dir := cluster.TempDir(t)
	cluster.SetQuota(t, dir, 1<<30)
	var sessions []*iscsitest.Session
	for i := range gateways {
		name := fmt.Sprint("disk", i)
		sessions = append(sessions, newGateway(t, cluster.URL+dir, "--lun", name+":8G").start().dial(name))
	}
	seeds, data := testseed.Rand(t), noise(1, piece)
	var writers errgroup.Group
	for _, session := range sessions {
		random := rand.New(rand.NewPCG(seeds.Uint64(), 0))
		writers.Go(func() (err error) {
			for err == nil {
				err = session.WriteAt(bounded(t), data, random.Int64N(8<<30/piece)*piece)
			}
			if key, _ := refusal(err); key != dataProtect {
				return err
			}
			return session.Flush(bounded(t))
		})
	}
	must(t, writers.Wait())
}
