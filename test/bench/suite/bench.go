package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"syscall"
	"time"

	"github.com/colinmarc/hdfs/v2"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/testkit/report"
	"github.com/hdfslun/hdfslun/test/bench/internal/raw"
)

// bench is one run's surroundings.
type bench struct {
	*options
	source, binary  string // the project's directory, and the built daemon
	clusterDir, url string
	client          *hdfs.Client
	root            string // the run's directory in HDFS
	names           int
	warming         bool // the round under way is short, and does not count
	rows            []*report.Row
}

func newBench(opt *options) (*bench, error) {
	b := &bench{
		options: opt, source: os.Getenv("HDFSLUN_SOURCE"), binary: os.Getenv("HDFSLUN_BINARY"),
		clusterDir: os.Getenv("HDFSLUN_TEST_CLUSTER"), url: os.Getenv("HDFS_URL"),
		root: fmt.Sprintf("/tmp/bench-%d-%d", time.Now().Unix(), os.Getpid()),
	}
	if b.source == "" || b.binary == "" {
		return nil, errors.New("run this program through scripts/bench")
	}
	if b.profiles != "" {
		if err := os.MkdirAll(b.profiles, 0o755); err != nil {
			return nil, err
		}
	}
	if opt.needs() != "cluster" {
		return b, nil
	}
	if _, err := os.Stat(filepath.Join(b.clusterDir, "quick")); err == nil && !opt.Tiny {
		return nil, errors.New("the cluster was started with --quick, which slows its JVMs: unset HDFSLUN_TEST_CLUSTER")
	}
	var err error
	if b.client, err = raw.Dial(b.url); err != nil {
		return nil, err
	}
	return b, b.client.MkdirAll(b.root, 0o755)
}

func (b *bench) close() error {
	if b.client == nil {
		return nil
	}
	return errors.Join(b.client.RemoveAll(b.root), b.client.Close())
}

// newPath returns a name in HDFS that was not used before.
func (b *bench) newPath(kind string) string {
	b.names++
	return fmt.Sprintf("%s/%s-%d", b.root, kind, b.names)
}

// command returns a child that gets SIGTERM when ctx ends, and cannot outlive this process.
func command(ctx context.Context, name string, args ...string) *exec.Cmd {
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	cmd.Cancel = func() error { return cmd.Process.Signal(syscall.SIGTERM) }
	cmd.WaitDelay = 20 * time.Second
	return cmd
}

func (b *bench) script(ctx context.Context, name string, args ...string) *exec.Cmd {
	return command(ctx, filepath.Join(b.source, "scripts", name), args...)
}

// output runs a command, and returns what it printed.
func output(cmd *exec.Cmd) ([]byte, error) {
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("%.300s: %w\n%s%s", cmd, err, out, &stderr)
	}
	return out, nil
}

func outputJSON(cmd *exec.Cmd, result any) error {
	out, err := output(cmd)
	if err != nil {
		return err
	}
	return json.Unmarshal(out, result)
}

func freeAddress() (string, error) {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	return listener.Addr().String(), listener.Close()
}

// load is a run of lun-load.
type load struct {
	pattern  string
	block    int64
	depth    int
	span     int64
	seconds  float64 // 0: until the total, or the end of the span
	sessions int     // 0: one for each LUN
	total    int64   // if not 0, the run ends after that many bytes
}

type loadResult struct {
	IOPS float64 `json:"iops"`
	MiBs float64 `json:"mib_s"`
	P99  float64 `json:"p99_ms"`
	Max  float64 `json:"max_ms"`
}

func sequential(pattern string, span int64) load {
	return load{pattern: pattern, block: units.MiB, depth: 8, span: span}
}

func random(pattern string, depth int, span int64, seconds float64) load {
	return load{pattern: pattern, block: 4 * units.KiB, depth: depth, span: span, seconds: seconds}
}

// load runs l against one or more URLs, with commas between.
func (b *bench) load(ctx context.Context, urls string, l load) (result loadResult, err error) {
	seconds := 3600.0
	if l.seconds > 0 {
		seconds = b.seconds(l.seconds)
	}
	err = outputJSON(b.script(ctx, "lun-load", urls, l.pattern, fmt.Sprint(l.block), strconv.Itoa(l.depth),
		fmt.Sprint(l.span), fmt.Sprint(seconds), strconv.Itoa(l.sessions), fmt.Sprint(l.total)), &result)
	return result, err
}

// loads runs several, for their effect alone.
func (b *bench) loads(ctx context.Context, urls string, all ...load) error {
	for _, l := range all {
		if _, err := b.load(ctx, urls, l); err != nil {
			return err
		}
	}
	return nil
}

// seconds returns how long to run something that takes full in a real run.
func (b *bench) seconds(full float64) float64 {
	if b.Tiny {
		return min(full, 0.2)
	} else if b.warming {
		return min(full, 2)
	}
	return full
}

func (b *bench) duration(fullSeconds float64) time.Duration {
	return time.Duration(b.seconds(fullSeconds) * float64(time.Second))
}

// rounds calls round with each round's number.
func (b *bench) rounds(round func(number int) error) error {
	for number := range b.RoundCount() {
		if err := round(number); err != nil {
			return err
		}
	}
	return nil
}

// inTurn runs both sides of a comparison, the first one first in even rounds. Each starts with no dirty pages.
func (b *bench) inTurn(round int, first, second func() error) error {
	for _, side := range [][]func() error{{first, second}, {second, first}}[round%2] {
		if !b.Tiny {
			syscall.Sync()
		}
		if err := side(); err != nil {
			return err
		}
	}
	return nil
}

// record adds a round's sample to a row, and shows it.
func record(row *report.Row, ours, peer float64) {
	row.Add(ours, peer)
	against := ""
	if row.Peer != "" {
		against = fmt.Sprintf("against %s: %sx", report.Number(peer), report.Number(ours/peer))
	}
	progress("round %d  %-22s %8s %s %s", len(row.Samples), row.ID, report.Number(ours), row.Unit, against)
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(d):
		return nil
	}
}
