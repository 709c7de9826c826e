package lun

import (
	"errors"
	"flag"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// inventChunks fills the table with entries whose files do not exist, and has a checkpoint store it.
func inventChunks(l *LUN, n uint64) (err error) {
	stopped := l.extents.Change(func(st *extents.State) {
		for chunk := uint64(1); chunk <= n && err == nil; chunk++ {
			err = st.SetEntry(chunk, chunkmap.Entry{File: chunk, Size: format.FrameSize, Blocks: 1})
		}
	})
	block := make([]byte, BlockSize)
	block[0] = 1
	return errors.Join(stopped, err, l.WriteAt(ctx, block, 0), l.Compact(ctx))
}

func TestRestartFetchesOnlyThePartsOfTheTableThatDiffer(t *testing.T) {
	withRig(t, func(r *rig) {
		const chunks = 200_000
		g := r.gateway()
		l := g.create(Spec{Size: 1 << 40}, Options{})
		r.ok(inventChunks(l, chunks))
		reopen := func(g *gateway) (fetched int64) {
			g.client.SetPlan(memstore.Plan{Latency: time.Millisecond})
			if l = g.open("a", Options{}); l.Stats().Chunks != chunks+1 {
				r.Fatalf("the table has %d chunks", l.Stats().Chunks)
			}
			return l.Stats().BytesFetched
		}
		r.store(l, 5000*chunk, chunk)
		r.ok(l.Close(ctx))
		afterStop := reopen(g)
		g = g.restart()
		afterKill := reopen(g)
		g.kill()
		afterLoss := reopen(r.gateway())
		if afterStop > afterLoss/100 || afterKill > afterLoss/5 {
			r.Fatalf("fetched %d bytes after a stop, %d after a kill, and %d with no table", afterStop, afterKill, afterLoss)
		}
	})
}

var benchChunks = flag.Uint64("chunks", 10_000_000, "the size of the table in BenchmarkReopen")

// BenchmarkReopen opens a LUN of very many chunks on HDFS, with its table and without.
func BenchmarkReopen(b *testing.B) {
	chunks := *benchChunks
	ok := func(err error) {
		if b.Helper(); err != nil {
			b.Fatal(err)
		}
	}
	cluster := hdfstest.Shared(b)
	cluster.Setenv(b)
	st, err := hdfsclient.OpenStore(ctx, cluster.URL+cluster.TempDir(b), hdfsclient.StoreOptions{})
	ok(err)
	defer st.Close()
	dir := b.TempDir()
	p, err := NewPool(st, PoolOptions{StateDir: dir})
	ok(err)
	defer p.Close()
	info, err := p.Create(ctx, "a", Spec{Size: int64(chunks+1) * DefaultChunkSize})
	ok(err)
	l, err := p.Open(ctx, "a", Options{})
	ok(err)
	ok(errors.Join(inventChunks(l, chunks), l.Close(ctx)))

	measure := func(unit string) {
		began := time.Now()
		l, err := p.Open(ctx, "a", Options{})
		ok(err)
		b.ReportMetric(time.Since(began).Seconds(), unit)
		ok(l.Close(ctx))
	}
	for b.Loop() {
		measure("reopen-s")
		ok(os.Remove(filepath.Join(dir, "luns", info.ID, "table")))
		measure("rebuild-s")
	}
}
