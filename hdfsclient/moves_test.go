package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store"
)

// A DataNode moves a replica at each append and at each close, and drops it if a read with checksums comes between.
func TestReadingWhileAFileIsAppendedToCostsNoReplica(t *testing.T) {
	c, d := shared(t)
	name, model := d+"/f", pattern(1, 1000)
	put(t, c, name, model)
	r, err := c.Open(t.Context(), name)
	must(t, err)

	reading, stop := context.WithCancel(t.Context())
	defer stop()
	var readers errgroup.Group
	for range 8 {
		readers.Go(func() (err error) {
			for p := make([]byte, 100); err == nil && reading.Err() == nil; {
				_, err = r.ReadAt(t.Context(), p, 0)
			}
			return err
		})
	}
	for i := range 60 {
		more := pattern(byte(i), 700)
		w, err := c.Append(t.Context(), name)
		must(t, err)
		must(t, errors.Join(w.Write(t.Context(), more), w.Close(t.Context())))
		model = append(model, more...)
	}
	stop()
	must(t, readers.Wait())
	wantContent(t, c, name, model)
}

// The test moves the replica's file itself, as a DataNode does when it finishes the block, but more slowly.
func TestAReplicaThatIsOnTheMoveIsNotCalledDamaged(t *testing.T) {
	c, d := shared(t)
	ctx, tree, data := t.Context(), c.treeAt(d), pattern(1, 1024)
	w, err := tree.Create(ctx, "log", store.CreateOptions{MaxSize: mib})
	must(t, err)
	defer w.Abort()
	must(t, w.Write(ctx, data))
	must(t, w.Sync(ctx)(ctx))
	e := firstExtent(t, c, d+"/log")
	found, err := filepath.Glob(fmt.Sprintf("%s/dn1/data/current/*/current/rbw/blk_%d", hdfstest.Shared(t).Dir, e.ID))
	must(t, err)
	wantEqual(t, "the number of replicas", len(found), 1)
	replica, away := found[0], found[0]+".moving"
	must(t, os.Rename(replica, away))

	p, anyBytes := make([]byte, len(data)), func([]byte) bool { return true }
	hasty := dial(t, hdfstest.Shared(t), Options{})
	wantUnwell(t, hasty.treeAt(d).ReadAt(ctx, "log", p, 0, anyBytes))

	before := c.calls.Load()
	var reader errgroup.Group
	reader.Go(func() error { return tree.ReadAt(ctx, "log", p, 0, anyBytes) })
	eventually(t, func() error { // each new attempt locates the file
		if n := c.calls.Load() - before; n < 3 {
			return fmt.Errorf("the read has made %d calls to the NameNode", n)
		}
		return nil
	})
	must(t, os.Rename(away, replica))
	must(t, reader.Wait())
	wantBytes(t, p, data)
}
