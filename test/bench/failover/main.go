// Command failover measures how long a disk pauses when its gateway fails, and what a standby costs while none does.
// Run it through scripts/bench-failover.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/colinmarc/hdfs/v2"

	"github.com/hdfslun/hdfslun/test/bench/internal/raw"

	"github.com/hdfslun/hdfslun/internal/testkit/report"
	"github.com/hdfslun/hdfslun/internal/testkit/zktest"
)

func newRow(id, work, unit string, floor, goal float64) *report.Row {
	return &report.Row{Section: "failover", ID: "failover-" + id, Work: work, Unit: unit, AtMost: true, Floor: floor, Goal: goal}
}

var (
	promoteRow = newRow("promote", "from knowing of a death or a handover to serving, the slower", "ms", 100, 50)
	killRow    = newRow("kill", "from kill -9 to the standby's first write", "ms", 1000, 250)
	freezeRow  = newRow("freeze", "the same for a frozen gateway, beyond the session timeout", "ms", 2000, 1250)
	largeRow   = newRow("cost-write", "throughput lost to a standby: write 1 MiB, depth 8", "%", 15, 5)
	smallRow   = newRow("cost-randwrite", "throughput lost to a standby: random 4 KiB write, depth 32", "%", 15, 5)
)

type bench struct {
	report.Options
	url, root      string // of the cluster, and the run's directory in it
	client         *hdfs.Client
	zookeeper      string
	sessionTimeout time.Duration
	warmUp, length time.Duration // of the load before a failover, and of one whose rate is measured
}

func main() {
	b := &bench{
		url: os.Getenv("HDFS_URL"), root: fmt.Sprintf("/tmp/bench-failover-%d-%d", time.Now().Unix(), os.Getpid()),
		sessionTimeout: 2 * time.Second, warmUp: time.Second, length: 3 * time.Second,
	}
	b.AddFlags(flag.CommandLine)
	flag.Parse()
	if b.Tiny {
		b.warmUp, b.length = 100*time.Millisecond, 100*time.Millisecond
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := b.run(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "bench-failover:", err)
		os.Exit(1)
	}
}

func (b *bench) run(ctx context.Context) (err error) {
	if b.url == "" {
		return errors.New("run this program through scripts/bench-failover")
	}
	if b.client, err = raw.Dial(b.url); err != nil {
		return err
	}
	defer b.client.Close()
	zk, err := zktest.Launch()
	if err != nil {
		return err
	}
	defer zk.Close()
	b.zookeeper = zk.Addr
	for round := range b.RoundCount() {
		fmt.Fprintln(os.Stderr, "failover: round", round+1)
		if err := b.measureCost(ctx, round); err != nil {
			return err
		}
		if err := b.withGateways(ctx, 2, func(g []*gateway) error { return b.measurePauses(ctx, g[0], g[1]) }); err != nil {
			return err
		}
	}
	return b.Write(os.Stdout, []*report.Row{promoteRow, killRow, freezeRow, largeRow, smallRow})
}
