package hdfsclient

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net"
	"net/http"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// ward is a cluster of three DataNodes. Each case leaves it well.
type ward struct{ *hdfstest.Cluster }

var dataNodes = []string{"dn1", "dn2", "dn3"}

func TestASickCluster(t *testing.T) {
	cluster := ward{hdfstest.Start(t, hdfstest.Options{DataNodes: 3, Settings: []string{
		"dfs.namenode.redundancy.considerLoad=false", // so that each pipeline has all the nodes that it may
		"dfs.datanode.scan.period.hours=-1", "dfs.block.scanner.volume.bytes.per.second=0",
	}})}
	for _, tc := range []struct {
		name string
		run  func(*testing.T, *Client, string)
	}{
		{"SyncAndCloseReachTheDisks", cluster.fsyncs},
		{"TheStoreLeavesAFrozenNodeOut", cluster.storeWithFrozenNode},
		{"AWriterOutlivesAFrozenNode", cluster.writerWithFrozenNode},
		{"DamageCostsOnlyWhatItTouches", cluster.damage},
		{"SafeModeStallsAndHeals", cluster.safeMode},
		{"WritesGoOnWithADeadNodeAndStopWithTwo", cluster.deadNodes},
		{"SyncedBytesOutliveARestartOfEverything", cluster.restart},
	} {
		if !t.Run(tc.name, func(t *testing.T) { tc.run(t, dial(t, cluster.Cluster, Options{}), cluster.TempDir(t)) }) {
			break
		}
	}
}

func TestBusyNodesStillMakeUpTheMinimum(t *testing.T) {
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 2, Settings: []string{"dfs.namenode.redundancy.considerLoad.factor=0.01"}})
	c, d := dial(t, cluster, Options{}), cluster.TempDir(t)
	openLog(t, c.treeAt(d), "load", []byte("x"))
	eventually(t, func() error { // until the NameNode has heard of the load, and has given a short pipeline
		before := c.Calls().Mutating
		must(t, errors.Join(putFile(t.Context(), c.treeAt(d), "f", []byte("x")), c.Remove(t.Context(), d+"/f")))
		if c.Calls().Mutating-before == 4 { // create, addBlock, complete, delete
			return errors.New("no block had to be asked for twice")
		}
		return nil
	})
}

func nameOf(t testing.TB, cluster *hdfstest.Cluster, n *datanode.Node) string {
	t.Helper()
	for i := 1; i < 10; i++ {
		if name := fmt.Sprint("dn", i); cluster.Addr(name) == n.Addr {
			return name
		}
	}
	t.Fatalf("no DataNode is at %s", n.Addr)
	return ""
}

func firstExtent(t testing.TB, c *Client, path string) extent {
	t.Helper()
	l, err := c.blocks().locate(t.Context(), &file{path: path})
	must(t, err)
	return l.extents[0]
}

// holders returns the nodes with a file's first block, once all three have reported it.
func holders(t testing.TB, c *Client, path string) (e extent) {
	t.Helper()
	eventually(t, func() error {
		if e = firstExtent(t, c, path); len(e.Nodes) != 3 {
			return fmt.Errorf("%s has %d replicas", path, len(e.Nodes))
		}
		return nil
	})
	return e
}

func openLog(t testing.TB, tree store.Tree, name string, data []byte) (store.Writer, []*datanode.Node) {
	t.Helper()
	w, err := tree.Create(t.Context(), name, store.CreateOptions{MaxSize: 4 * mib})
	must(t, err)
	t.Cleanup(w.Abort)
	must(t, appendSynced(t.Context(), w, data))
	return w, w.(*treeWriter).w.block.Nodes
}

func appendSynced(ctx context.Context, w store.Writer, data []byte) error {
	if err := w.Write(ctx, data); err != nil {
		return err
	}
	return w.Sync(ctx)(ctx)
}

// fsyncCount asks a DataNode's metrics.
func (w ward) fsyncCount(node string) (int, error) {
	host, port, _ := net.SplitHostPort(w.Addr(node))
	n, _ := strconv.Atoi(port)
	resp, err := http.Get(fmt.Sprintf("http://%s:%d/jmx?qry=Hadoop:service=DataNode,name=DataNodeActivity*", host, n+1))
	if err != nil {
		return 0, err
	}
	defer resp.Body.Close()
	var metrics struct{ Beans [1]struct{ FsyncCount int } }
	err = json.NewDecoder(resp.Body).Decode(&metrics)
	return metrics.Beans[0].FsyncCount, err
}

func (w ward) fsyncs(t *testing.T, c *Client, d string) {
	ctx, data := t.Context(), pattern(1, 2*mib+1)
	openLog(t, c.treeAt(d), "log", data[:512])        // 1
	must(t, putFile(ctx, c.treeAt(d), "chunk", data)) // 1
	put(t, c, d+"/three blocks", data)                // 3
	open := create(t, c, d+"/open", CreateOptions{})
	must(t, errors.Join(open.Write(ctx, data), open.Flush(ctx), open.Sync(ctx))) // 1
	for _, node := range dataNodes {
		eventually(t, func() error {
			if n, err := w.fsyncCount(node); err != nil || n != 6 {
				return errors.Join(fmt.Errorf("%s counts %d fsyncs, not 6", node, n), err)
			}
			return nil
		})
	}
}

func (w ward) storeWithFrozenNode(t *testing.T, c *Client, d string) {
	ctx, tree, data := t.Context(), c.treeAt(d), pattern(1, 4096)
	log, nodes := openLog(t, tree, "log", data)
	reader := dial(t, w.Cluster, Options{})
	frozen := nodes[1] // in the middle, where no connection of the client's tells
	w.Pause(t, nameOf(t, w.Cluster, frozen))
	defer w.Resume(t, nameOf(t, w.Cluster, frozen))

	// A reader that knows nothing yet, and asks the frozen node first.
	b := firstExtent(t, reader, d+"/log").Block
	slices.SortFunc(b.Nodes, func(n, _ *datanode.Node) int { return map[bool]int{true: -1, false: 1}[n.Addr == frozen.Addr] })
	read := make(chan error)
	go func() { read <- reader.blocks().readBlock(ctx, &file{}, &b, blockRead{p: make([]byte, 100)}) }()

	wantUnwell(t, appendSynced(ctx, log, data))
	if !slices.Contains(c.datanodes.Suspects(), frozen) {
		t.Fatal("the frozen node is not a suspect")
	}
	must(t, <-read)
	wantEqual(t, "the last replica to be read", b.Replicas()[2].Addr, frozen.Addr)
	before := c.Calls().Mutating
	_, nodes = openLog(t, tree, "next", data)
	if calls := c.Calls().Mutating - before; slices.Contains(nodes, frozen) || len(nodes) != 2 || calls > 3 {
		t.Fatalf("the next file took %d calls, and has %d nodes", calls, len(nodes))
	}
	p := make([]byte, len(data))
	must(t, reader.treeAt(d).ReadAt(ctx, "log", p, 0, nil))
	wantBytes(t, p, data)

	w.Resume(t, nameOf(t, w.Cluster, frozen))
	eventually(t, func() error {
		if len(c.datanodes.Suspects()) > 0 {
			return errors.New("the node is still a suspect")
		}
		return nil
	})
}

func (w ward) writerWithFrozenNode(t *testing.T, c *Client, d string) {
	ctx, data := t.Context(), pattern(1, 20*mib)
	const head = mib + 100
	streaming, closing := create(t, c, d+"/streaming", CreateOptions{}), create(t, c, d+"/closing", CreateOptions{})
	for _, f := range []*Writer{streaming, closing} {
		must(t, errors.Join(f.Write(ctx, data[:head]), f.Flush(ctx)))
	}
	node := nameOf(t, w.Cluster, streaming.block.Nodes[2])
	w.Pause(t, node)
	defer w.Resume(t, node)
	closed := make(chan error)
	go func() { closed <- closing.Close(ctx) }()
	must(t, errors.Join(streaming.Write(ctx, data[head:]), streaming.Close(ctx), <-closed))
	wantContent(t, c, d+"/streaming", data)
	wantContent(t, c, d+"/closing", data[:head])
}

// replicaFile finds a finished replica on a node's disk.
func (w ward) replicaFile(t testing.TB, e extent, n *datanode.Node) string {
	t.Helper()
	found, err := filepath.Glob(fmt.Sprintf("%s/%s/data/current/*/current/finalized/*/*/blk_%d", w.Dir, nameOf(t, w.Cluster, n), e.ID))
	if len(found) != 1 {
		t.Fatalf("found the replicas %v: %v", found, err)
	}
	return found[0]
}

func flip(t testing.TB, name string, off int) {
	t.Helper()
	b, err := os.ReadFile(name)
	must(t, err)
	b[off] ^= 4
	must(t, os.WriteFile(name, b, 0o600))
}

func (w ward) damage(t *testing.T, c *Client, d string) {
	ctx, tree, data, p := t.Context(), c.treeAt(d), pattern(1, 300_000), make([]byte, 4100)
	const at = 200_001
	good := func(p []byte) bool { return bytes.Equal(p, data[at:at+len(p)]) }
	for i, check := range []func([]byte) bool{nil, good} {
		name := fmt.Sprint("one", i)
		must(t, putFile(ctx, tree, name, data))
		f, _ := cacheOf(tree).get(name)
		holders(t, c, d+"/"+name)
		e := f.layout.Load().extents[0]
		first := w.replicaFile(t, e, e.Nodes[0])
		flip(t, first, at+4099)
		eventually(t, func() error { // the NameNode is told, and no longer offers that replica, or has replaced it
			must(t, tree.ReadAt(ctx, name, p, at, check)) // again, since another replica may overtake that one
			wantBytes(t, p, data[at:at+len(p)])
			if b, _ := os.ReadFile(first); bytes.Equal(b, data) || !slices.Contains(firstExtent(t, c, d+"/"+name).Nodes, e.Nodes[0]) {
				return nil
			}
			return errors.New("the damaged replica is still offered")
		})
	}

	must(t, errors.Join(putFile(ctx, tree, "all", data), putFile(ctx, tree, "short", data)))
	all, short := holders(t, c, d+"/all"), holders(t, c, d+"/short")
	for _, n := range all.Nodes {
		flip(t, w.replicaFile(t, all, n), at)
		must(t, os.Truncate(w.replicaFile(t, short, n), at))
	}
	for _, name := range []string{"all", "short"} {
		want(t, tree.ReadAt(ctx, name, p, at, nil), store.ErrDamaged)
		want(t, tree.ReadAt(ctx, name, p, at, good), store.ErrDamaged)
		must(t, tree.ReadAt(ctx, name, p, 0, nil))
		wantBytes(t, p, data[:len(p)])
	}

	node := nameOf(t, w.Cluster, all.Nodes[0])
	w.Pause(t, node)
	defer w.Resume(t, node)
	wantUnwell(t, dial(t, w.Cluster, Options{DataNodeTimeout: time.Second}).treeAt(d).ReadAt(ctx, "all", p, at, good))
}

func (w ward) safeMode(t *testing.T, c *Client, d string) {
	ctx, hasty := t.Context(), dial(t, w.Cluster, Options{Timeout: 3 * time.Second})
	w.SafeMode(t, true)
	stalled := make(chan error, 1)
	go func() { stalled <- putFile(ctx, c.treeAt(d), "f", []byte("x")) }()
	if err := hasty.Mkdir(ctx, d+"/x", 0o755); !errors.Is(err, syscall.EROFS) && !errors.Is(err, syscall.ETIMEDOUT) {
		t.Errorf("mkdir in safe mode: %v", err)
	}
	wantUnwell(t, hasty.treeAt(d).Mkdir(ctx, "x"))
	defaults, err := c.Defaults(ctx)
	must(t, err)
	wantEqual(t, "safe mode", defaults.SafeMode, true)
	w.SafeMode(t, false)
	must(t, <-stalled)
}

func (w ward) deadNodes(t *testing.T, c *Client, d string) {
	ctx, tree, data := t.Context(), c.treeAt(d), pattern(1, 3*mib)
	pair := create(t, c, d+"/pair", CreateOptions{Replication: 2})
	must(t, errors.Join(pair.Write(ctx, data[:mib+1]), pair.Sync(ctx)))
	log, _ := openLog(t, tree, "log", data[:512])
	put(t, c, d+"/closed", data[:700])
	holders(t, c, d+"/closed")
	victim, second := pair.block.Nodes[0], pair.block.Nodes[1]
	w.Kill(t, nameOf(t, w.Cluster, victim))

	wantUnwell(t, appendSynced(ctx, log, data[:512]))
	must(t, errors.Join(pair.Write(ctx, data[mib+1:]), pair.Sync(ctx)))
	if nodes := pair.block.Nodes; len(nodes) != 2 || slices.Contains(nodes, victim) {
		t.Fatalf("the rebuilt pipeline has %d nodes, or the dead one", len(nodes))
	}
	fresh := dial(t, w.Cluster, Options{})
	for i := range 5 {
		must(t, putFile(ctx, fresh.treeAt(d), fmt.Sprint(i), data))
	}
	appender, err := fresh.Append(ctx, d+"/closed")
	must(t, err)
	must(t, errors.Join(appender.Write(ctx, data[700:]), appender.Close(ctx)))
	wantContent(t, c, d+"/closed", data)

	// The survivor of a second death is the node that got its replica by transfer.
	w.Kill(t, nameOf(t, w.Cluster, second))
	wantContent(t, c, d+"/pair", data)
	if errors.Join(pair.Write(ctx, data[:1]), pair.Sync(ctx)) == nil {
		t.Fatal("a sync was acknowledged on one replica")
	}
	wantUnwell(t, putFile(ctx, dial(t, w.Cluster, Options{DataNodeTimeout: time.Second}).treeAt(d), "one", data))

	w.Restart(t, nameOf(t, w.Cluster, victim))
	w.Restart(t, nameOf(t, w.Cluster, second))
	eventually(t, func() error {
		if err := errors.Join(tree.Remove(ctx, "healed"), putFile(ctx, tree, "healed", data)); err != nil {
			return err
		}
		if f, _ := cacheOf(tree).get("healed"); len(f.layout.Load().extents[0].Nodes) < 3 {
			return errors.New("a restarted node is still left out")
		}
		return nil
	})
}

func (w ward) restart(t *testing.T, c *Client, d string) {
	ctx, tree, data := t.Context(), c.treeAt(d), pattern(1, 3*4096)
	owner := dial(t, w.Cluster, Options{})
	for _, name := range []string{"measured", "read", "lost"} {
		log, _ := openLog(t, owner.treeAt(d), name, data[:4096])
		must(t, appendSynced(ctx, log, data[4096:]))
	}
	storetest.WantFile(t, tree, "read", data)
	lost := firstExtent(t, c, d+"/lost")
	must(t, owner.Close())
	for _, node := range dataNodes {
		w.Kill(t, node)
		replicas, _ := filepath.Glob(fmt.Sprintf("%s/%s/data/current/*/current/rbw/blk_%d*", w.Dir, node, lost.ID))
		wantEqual(t, "the count of a replica's files", len(replicas), 2)
		must(t, errors.Join(os.Remove(replicas[0]), os.Remove(replicas[1])))
	}
	wantUnwell(t, errOf(tree.Length(ctx, "measured")))
	wantUnwell(t, tree.ReadAt(ctx, "read", make([]byte, 1), 0, nil))

	w.Restart(t, "nn1")
	for _, node := range dataNodes {
		w.Restart(t, node)
	}
	eventually(t, func() error {
		length, err := tree.Length(ctx, "measured")
		if err == nil && length != int64(len(data)) || errors.Is(err, fs.ErrNotExist) {
			t.Fatalf("the log has the length %d, error %v", length, err)
		}
		return err
	})
	storetest.WantFile(t, tree, "measured", data)
	p := make([]byte, len(data))
	eventually(t, func() error {
		err := tree.ReadAt(ctx, "read", p, 0, nil)
		if err != nil {
			wantUnwell(t, err)
		}
		return err
	})
	wantBytes(t, p, data)
	wantUnwell(t, errOf(tree.Length(ctx, "lost")))
}

func cacheOf(t store.Tree) *fileCache { return t.(*tree).cache }
