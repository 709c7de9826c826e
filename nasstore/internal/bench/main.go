// Command array measures how much of its members' speed an array gives a LUN. scripts/bench-array runs it.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/report"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/nasstore"
	"github.com/hdfslun/hdfslun/nasstore/internal/array"
)

const (
	mib       = 1 << 20
	members   = 3
	replicas  = 2
	chunkSize = 2 * mib // small, so that a short run has enough files to spread evenly
	readDepth = 16
)

type bench struct {
	report.Options
	dir       string
	rate      float64
	delay     time.Duration
	mebibytes int
	fuaWrites int
	throttle  atomic.Bool
}

func main() {
	b := &bench{mebibytes: 320, fuaWrites: 150}
	b.AddFlags(flag.CommandLine)
	flag.StringVar(&b.dir, "dir", memoryDir(), "the `directory` for the members; its own speed should not matter")
	flag.Float64Var(&b.rate, "rate", 40, "each member's rate in `MiB/s`")
	flag.DurationVar(&b.delay, "delay", 2*time.Millisecond, "the `time` that each call to a member takes")
	flag.Parse()
	if flag.NArg() > 0 || b.rate <= 0 || b.delay < 0 {
		flag.Usage()
		os.Exit(2)
	}
	if b.Tiny {
		b.mebibytes, b.fuaWrites = 16, 10
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench-array:", err)
		os.Exit(1)
	}
}

// memoryDir prefers memory, so that three members do not queue for one disk.
func memoryDir() string {
	var st syscall.Statfs_t
	if syscall.Statfs("/dev/shm", &st) == nil && st.Bavail*uint64(st.Bsize) > 1500*mib {
		return "/dev/shm"
	}
	return os.TempDir()
}

func (b *bench) run(ctx context.Context) error {
	writes := &report.Row{Section: "array", ID: "array-write", Work: "sequential writes, 3 members, 2 replicas",
		Unit: "MiB/s", Peer: "members × rate ÷ replicas", Floor: 0.8}
	reads := &report.Row{Section: "array", ID: "array-read", Work: "sequential reads, 3 members, 2 replicas",
		Unit: "MiB/s", Peer: "members × rate", Floor: 0.8}
	fua := &report.Row{Section: "array", ID: "array-fua", Work: "4 KiB FUA write, 2 replicas",
		Unit: "ms", Peer: "1 replica", AtMost: true, Floor: 1.25}
	for round := range b.RoundCount() {
		fmt.Fprintf(os.Stderr, "array: round %d of %d\n", round+1, b.RoundCount())
		var one, two, writing, reading float64
		err := b.withLUN(ctx, 1, func(l *lun.LUN) (err error) {
			one, err = b.fuaMilliseconds(ctx, l)
			return err
		})
		if err == nil {
			err = b.withLUN(ctx, replicas, func(l *lun.LUN) (err error) {
				two, err = b.fuaMilliseconds(ctx, l)
				return err
			}, func(l *lun.LUN) (err error) {
				writing, err = b.transfer(ctx, 1, l.WriteAt, l.Flush)
				return err
			}, func(l *lun.LUN) (err error) {
				reading, err = b.transfer(ctx, readDepth, l.ReadAt, l.Flush)
				return err
			})
		}
		if err != nil {
			return err
		}
		writes.Add(writing, members*b.rate/replicas)
		reads.Add(reading, members*b.rate)
		fua.Add(two, one)
	}
	return b.Write(os.Stdout, []*report.Row{writes, reads, fua})
}

// withLUN makes an array with a LUN, and runs each step on it from a new gateway that has nothing cached or staged.
func (b *bench) withLUN(ctx context.Context, replicas int, steps ...func(*lun.LUN) error) error {
	dir, err := os.MkdirTemp(b.dir, "bench-array")
	if err != nil {
		return err
	}
	defer os.RemoveAll(dir)
	var mounts []array.Mount
	for i := range members {
		path := filepath.Join(dir, fmt.Sprint("member", i))
		member, err := nasstore.OpenDir(ctx, path, nasstore.Options{Create: true})
		if err != nil {
			return err
		}
		defer member.Close()
		mounts = append(mounts, array.Mount{Path: path, Tree: &throttled{Tree: member, rate: b.rate * mib, delay: b.delay, on: &b.throttle}})
	}
	a, err := array.Open(ctx, mounts, array.Options{Create: true, Replicas: replicas})
	if err != nil {
		return err
	}
	defer a.Close()
	for _, step := range steps {
		if err := b.serve(ctx, a, step); err != nil {
			return err
		}
	}
	return nil
}

func (b *bench) serve(ctx context.Context, a *array.Array, step func(*lun.LUN) error) error {
	pool, err := lun.NewPool(a, lun.PoolOptions{})
	if err != nil {
		return err
	}
	defer pool.Close()
	if _, err := pool.Create(ctx, "disk", lun.Spec{Size: 1 << 30, ChunkSize: chunkSize}); err != nil && !errors.Is(err, lun.ErrExists) {
		return err
	}
	l, err := pool.Open(ctx, "disk", lun.Options{})
	if err != nil {
		return err
	}
	b.throttle.Store(true)
	err = step(l)
	b.throttle.Store(false)
	return errors.Join(err, l.Close(ctx))
}

func (b *bench) fuaMilliseconds(ctx context.Context, l *lun.LUN) (float64, error) {
	block, times := noise(lun.BlockSize), make([]float64, b.fuaWrites)
	for i := range times {
		start := time.Now()
		if err := errors.Join(l.WriteAt(ctx, block, l.Size()/2+int64(i)*mib), l.Flush(ctx)); err != nil {
			return 0, err
		}
		times[i] = time.Since(start).Seconds() * 1000
	}
	return report.Median(times), nil
}

// transfer moves the LUN's first mebibytes, one to a request, and returns the rate including the final flush.
func (b *bench) transfer(ctx context.Context, depth int, move func(context.Context, []byte, int64) error, flush func(context.Context) error) (float64, error) {
	var next atomic.Int64
	var workers errgroup.Group
	buffers, start := noise(depth*mib), time.Now()
	for i := range depth {
		workers.Go(func() error {
			for n := next.Add(1); n <= int64(b.mebibytes); n = next.Add(1) {
				if err := move(ctx, buffers[i*mib:][:mib], (n-1)*mib); err != nil {
					return err
				}
			}
			return nil
		})
	}
	err := errors.Join(workers.Wait(), flush(ctx))
	return float64(b.mebibytes) / time.Since(start).Seconds(), err
}

func noise(size int) []byte {
	p := make([]byte, size)
	_, _ = rand.Read(p) // it never fails
	return p
}
