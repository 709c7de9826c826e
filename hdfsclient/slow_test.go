package hdfsclient

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestANodeThatAnswersAndHoldsEverythingUp(t *testing.T) {
	w := ward{hdfstest.Start(t, hdfstest.Options{DataNodes: 3, OwnDisks: true, Settings: []string{
		"dfs.namenode.redundancy.considerLoad=false", "dfs.block.access.token.enable=true",
	}})}
	t.Run("ByStuttering", func(t *testing.T) {
		w.stutteringNode(t, dial(t, w.Cluster, Options{DataNodeTimeout: time.Minute}), w.TempDir(t))
	})
	t.Run("ByItsDisk", func(t *testing.T) { w.hungDisk(t, w.TempDir(t)) })
}

func (w ward) stutteringNode(t *testing.T, c *Client, d string) {
	ctx, tree, data := t.Context(), c.treeAt(d), pattern(1, 4096)
	must(t, putFile(ctx, tree, "chunk", data))
	b := holders(t, c, d+"/chunk").Block
	log, _ := openLog(t, tree, "log", data)
	slow := b.Nodes[0]
	stop := w.Stutter(t, nameOf(t, w.Cluster, slow))
	defer stop()

	// The reader would wait an hour for an answer, so only a second request can make it change its order.
	reader := dial(t, w.Cluster, Options{DataNodeTimeout: time.Hour})
	b = reader.datanodes.Block(wire.LocatedBlock{Block: b.ExtendedBlock, Token: b.Token, Nodes: datanode.Infos(b.Nodes)})
	eventually(t, func() error {
		p := make([]byte, len(data))
		must(t, reader.blocks().readBlock(ctx, &file{}, &b, blockRead{p: p}))
		if wantBytes(t, p, data); b.Replicas()[0].Addr == slow.Addr {
			return errors.New("the slow node is still asked first")
		}
		return nil
	})

	eventually(t, func() error {
		if err := appendSynced(ctx, log, data); err != nil {
			wantUnwell(t, err)
			return nil
		}
		return errors.New("the log stays on the slow node")
	})
	stop()
	c.datanodes.Recheck(ctx) // that it answers now is not enough
	if _, nodes := openLog(t, tree, "next", data); slices.Contains(nodes, slow) {
		t.Fatal("the next file is on the slow node too")
	}
	c.opt.MinReplicas = 3 // and now it cannot be done without
	must(t, putFile(ctx, tree, "all", data))
}

func (w ward) hungDisk(t *testing.T, d string) {
	ctx, data := t.Context(), pattern(1, 4096)
	for place := range 3 {
		c := dial(t, w.Cluster, Options{DataNodeTimeout: 2 * time.Second})
		log, nodes := openLog(t, c.treeAt(d), fmt.Sprint(place), data)
		hung := nodes[place]
		thaw := w.HangDisk(t, nameOf(t, w.Cluster, hung))
		err := appendSynced(ctx, log, data)
		if wantUnwell(t, err); !strings.Contains(err.Error(), hung.Addr+": it answers, but stores nothing") {
			t.Fatalf("with the disk of %s hung: %v", hung.Addr, err)
		}
		if _, nodes = openLog(t, c.treeAt(d), fmt.Sprint("next", place), data); slices.Contains(nodes, hung) {
			t.Fatal("the next file is on that node too")
		}
		thaw()
	}
}
