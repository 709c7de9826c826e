package hdfsclient

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/colinmarc/hdfs/v2"
	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/store"
)

// edgeSizes lie at and around the sizes at which a writer or a reader changes its ways.
var edgeSizes = []int{0, 1, 100, 511, 512, 513, 4100, directSize - 1, directSize + 1, packetSize, packetSize + 7, mib - 1, mib}

func TestRandomWritesFlushesAndAppendsReadBack(t *testing.T) {
	c, d := shared(t)
	ctx, rng, name := t.Context(), testseed.Rand(t), d+"/f"
	var model []byte
	w := create(t, c, name, CreateOptions{BlockSize: mib})
	for range 120 {
		size := edgeSizes[rng.IntN(len(edgeSizes))]
		if rng.IntN(8) == 0 {
			size = mib - len(model)%mib
		}
		data := pattern(byte(rng.Uint32()), size)
		must(t, w.Write(ctx, data))
		model = append(model, data...)
		wantEqual(t, "the writer's size", w.Size(), int64(len(model)))
		switch rng.IntN(6) {
		case 0:
			must(t, w.Flush(ctx))
		case 1:
			must(t, w.Sync(ctx))
			info, err := c.Stat(ctx, name)
			must(t, err)
			wantEqual(t, "the size after a sync", info.Size, int64(len(model)))
		case 2:
			must(t, w.Close(ctx))
			var err error
			w, err = c.Append(ctx, name)
			must(t, err)
		default:
			continue
		}
		r, err := c.Open(ctx, name)
		must(t, err)
		tail := make([]byte, min(len(model), size+600))
		must(t, errOf(r.ReadAt(ctx, tail, int64(len(model)-len(tail)))))
		wantBytes(t, tail, model[len(model)-len(tail):])
	}
	must(t, w.Close(ctx))
	wantContent(t, c, name, model)
	wantBytes(t, []byte(hdfstest.Shared(t).Run(t, "userdfs", "-cat", name)), model)
}

func TestRandomWritesAndSyncsOfTheStoreReadBack(t *testing.T) {
	c, d := shared(t)
	ctx, rng := t.Context(), testseed.Rand(t)
	peer, err := hdfs.NewClient(hdfs.ClientOptions{Addresses: c.settings.NameNodes, User: c.User()})
	must(t, err)
	defer peer.Close()
	for _, maxSize := range []int64{64 * mib, 2*mib + 1} { // the second is exceeded, and takes several blocks
		tree, name := c.treeAt(d), fmt.Sprint(maxSize)
		w, err := tree.Create(ctx, name, store.CreateOptions{MaxSize: maxSize})
		must(t, err)
		var model []byte
		var waits errgroup.Group
		for range 50 {
			data := pattern(byte(rng.Uint32()), edgeSizes[rng.IntN(len(edgeSizes))])
			must(t, w.Write(ctx, data))
			if model = append(model, data...); rng.IntN(3) == 0 {
				wait, synced := w.Sync(ctx), model
				waits.Go(func() error {
					p := make([]byte, min(len(synced), 5000))
					if err := errors.Join(wait(ctx), tree.ReadAt(ctx, name, p, int64(len(synced)-len(p)), nil)); err != nil || bytes.HasSuffix(synced, p) {
						return err
					}
					return fmt.Errorf("wrong bytes before %d", len(synced))
				})
			}
		}
		must(t, errors.Join(w.Close(ctx), waits.Wait()))
		got, err := peer.ReadFile(d + "/" + name)
		must(t, err)
		wantBytes(t, got, model)
	}
}

func TestConcurrentRangesOfAFileThatHadoopWrote(t *testing.T) {
	c, d := shared(t)
	data := pattern(1, 3*mib+333)
	hdfstest.Shared(t).Run(t, "userdfs", "-Ddfs.blocksize=1m", "-Ddfs.checksum.type=CRC32", "-put", localFile(t, data), d+"/f")
	wantRandomRanges(t, c, d+"/f", data)

	w, err := c.Append(t.Context(), d+"/f") // the DataNode must translate CRC32C
	must(t, err)
	must(t, errors.Join(w.Write(t.Context(), data[:2000]), w.Close(t.Context())))
	wantContent(t, c, d+"/f", append(data, data[:2000]...))
}

func localFile(t testing.TB, data []byte) string {
	name := filepath.Join(t.TempDir(), "f")
	must(t, os.WriteFile(name, data, 0o600))
	return name
}

func wantRandomRanges(t *testing.T, c *Client, path string, data []byte) {
	t.Helper()
	r, err := c.Open(t.Context(), path)
	must(t, err)
	rng := testseed.Rand(t)
	var g errgroup.Group
	g.SetLimit(8)
	for range 100 {
		off, size := rng.IntN(len(data)+10), edgeSizes[rng.IntN(len(edgeSizes))]
		g.Go(func() error {
			p, expected := make([]byte, size), data[min(off, len(data)):min(off+size, len(data))]
			n, err := r.ReadAt(t.Context(), p, int64(off))
			if !bytes.Equal(p[:n], expected) || (n < size) != errors.Is(err, io.EOF) {
				return errors.Join(fmt.Errorf("%d bytes at %d: got %d", size, off, n), err)
			}
			return nil
		})
	}
	must(t, g.Wait())
}

func TestAReaderAndAWriterKeepTheirFile(t *testing.T) {
	c, d := shared(t)
	ctx, data := t.Context(), pattern(1, 2*mib+5)
	w := create(t, c, d+"/a", CreateOptions{BlockSize: mib})
	must(t, errors.Join(w.Write(ctx, data[:100]), c.Rename(ctx, d+"/a", d+"/b")))
	put(t, c, d+"/a", []byte("a bystander"))
	must(t, errors.Join(w.Write(ctx, data[100:]), w.Sync(ctx), w.Close(ctx)))
	wantContent(t, c, d+"/a", []byte("a bystander"))

	r, err := c.Open(ctx, d+"/b")
	must(t, err)
	must(t, c.Rename(ctx, d+"/b", d+"/c"))
	put(t, c, d+"/b", pattern(2, len(data)))
	p := make([]byte, len(data))
	r.file.layout.Store(nil) // as when the locations have gone stale
	must(t, errOf(r.ReadAt(ctx, p, 0)))
	wantBytes(t, p, data)

	must(t, c.Truncate(ctx, d+"/c", mib+9))
	wantContent(t, c, d+"/c", data[:mib+9])
	want(t, errOf(r.ReadAt(ctx, p, 0)), syscall.ESTALE)

	must(t, c.Replace(ctx, d+"/b", d+"/c"))
	r.file.layout.Store(nil)
	want(t, errOf(r.ReadAt(ctx, p, 0)), syscall.ESTALE)
}

func TestAnAbortedFileIsClosedWithItsSyncedBytes(t *testing.T) {
	c, d := shared(t)
	ctx, data := t.Context(), pattern(1, 3000)
	w := create(t, c, d+"/f", CreateOptions{})
	must(t, errors.Join(w.Write(ctx, data), w.Sync(ctx), w.Write(ctx, data[:10])))
	w.Abort()
	want(t, w.Close(ctx), fs.ErrClosed)
	must(t, c.awaitClosed(ctx, d+"/f", false))
	wantContent(t, c, d+"/f", data)
}

func TestAWriterThatLostItsLeaseAcknowledgesNothing(t *testing.T) {
	c, d := shared(t)
	ctx := t.Context()
	w := create(t, c, d+"/f", CreateOptions{})
	must(t, errors.Join(w.Write(ctx, []byte("kept")), w.Sync(ctx)))
	must(t, c.awaitClosed(ctx, d+"/f", true))
	if errors.Join(w.Write(ctx, []byte("lost")), w.Sync(ctx)) == nil || w.Close(ctx) == nil {
		t.Fatal("a write to a recovered file was acknowledged")
	}
	wantContent(t, c, d+"/f", []byte("kept"))
}

func TestTheHotPathsSpareTheNameNode(t *testing.T) {
	c, d := shared(t)
	ctx, tree, data, p := t.Context(), c.treeAt(d), pattern(1, 4096), make([]byte, 4096)
	log, err := tree.Create(ctx, "log", store.CreateOptions{MaxSize: 16 * mib})
	must(t, err)
	must(t, errors.Join(log.Write(ctx, data), log.Sync(ctx)(ctx)))
	wantEqual(t, "the calls for a file's first sync", c.Calls(), Calls{Total: 4, Mutating: 3}) // Dial, create, addBlock, fsync
	for i := range int64(20) {
		must(t, errors.Join(log.Write(ctx, data), log.Sync(ctx)(ctx)))
		must(t, tree.ReadAt(ctx, "log", p, (i+1)*4096, func(p []byte) bool { return bytes.Equal(p, data) }))
	}
	wantEqual(t, "the calls after more syncs and reads", c.Calls().Total, 4)
	must(t, log.Close(ctx))

	cold, before := c.treeAt(d), c.Calls()
	for range 20 {
		must(t, errors.Join(tree.ReadAt(ctx, "log", p, 7, nil), cold.ReadAt(ctx, "log", p, 7, nil)))
	}
	wantEqual(t, "the calls for reads", c.Calls(), Calls{before.Total + 1, before.Mutating})
}

func TestQuotasBoundTheSpaceAndFillTheStore(t *testing.T) {
	cluster := hdfstest.Shared(t)
	c, d := shared(t)
	ctx, data := t.Context(), pattern(1, 2*mib)
	must(t, c.MkdirAll(ctx, d+"/a/root", 0o755))
	cluster.SetQuota(t, d, 9*mib)
	tree := c.treeAt(d + "/a/root")
	for i := range 4 { // an open file is charged for MaxSize, not for the cluster's block of 128 MiB
		must(t, putFile(ctx, tree, fmt.Sprint(i), data))
	}
	space, err := tree.Space(ctx)
	must(t, err)
	wantEqual(t, "the space", [2]int64{space.Total, space.Free}, [2]int64{9 * mib, mib})
	want(t, putFile(ctx, tree, "over", data), store.ErrFull)
	must(t, errors.Join(tree.Remove(ctx, "0"), putFile(ctx, tree, "again", data)))

	must(t, errOf(c.Space(ctx, "/")))
	cluster.SetQuota(t, d, 0)
	cluster.SetQuota(t, d+"/a/root", 38*mib)
	triple, err := dial(t, cluster, Options{Replication: 3}).Space(ctx, d+"/a/root")
	must(t, err)
	wantEqual(t, "the space at replication 3", fmt.Sprint(triple.Total, triple.Free, triple.QuotaDir), fmt.Sprint(38*mib/3, 10*mib, d+"/a/root"))
}

func TestAReplicaThatMayBeOnADeadNodeIsNotCalledDamaged(t *testing.T) {
	c, d := shared(t)
	ctx, p, reject := t.Context(), make([]byte, 1), func([]byte) bool { return false }
	bob, err := c.As("bob", 1001)
	must(t, err)
	must(t, putFile(ctx, bob.treeAt(d), "f", p))
	want(t, bob.treeAt(d).ReadAt(ctx, "f", p, 0, reject), store.ErrDamaged)
	must(t, bob.SetReplication(ctx, d+"/f", 2))
	wantUnwell(t, bob.treeAt(d).ReadAt(ctx, "f", p, 0, reject))
	want(t, superuser(t).treeAt(d).ReadAt(ctx, "f", p, 0, reject), store.ErrDamaged) // the superuser sees that no node is dead
}

func TestFullDisksAreToldFromMissingDataNodes(t *testing.T) {
	c, d := shared(t)
	ctx := t.Context()
	for _, c := range []*Client{c, superuser(t)} {
		w := create(t, c, d+"/"+c.User(), CreateOptions{BlockSize: 1 << 47})
		must(t, w.Write(ctx, []byte("x")))
		want(t, w.Close(ctx), syscall.ENOSPC)
	}

	needy := dial(t, hdfstest.Shared(t), Options{Replication: 3, DataNodeTimeout: quickTimeout})
	err := putFile(ctx, needy.treeAt(d), "f", []byte("x"))
	if wantUnwell(t, err); !strings.Contains(err.Error(), "the minimum is 2") {
		t.Fatalf("the error does not name the minimum: %v", err)
	}
	must(t, putFile(ctx, dial(t, hdfstest.Shared(t), Options{Replication: 3, MinReplicas: 1}).treeAt(d), "g", []byte("x")))
}
