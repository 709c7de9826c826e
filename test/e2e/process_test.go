package e2e

import (
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
)

// startUnder is start for a daemon that a line of shell prepares, such as "ulimit -n 256".
func (g *gateway) startUnder(line string) *gateway {
	g.t.Helper()
	g.Wrapper = []string{"sh", "-c", line + ` && exec "$@"`, "sh"}
	return g.start()
}

func TestACrashEndsByASignal(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t)).startUnder("ulimit -c 0")
	g.signal(syscall.SIGSEGV) // which the runtime ends as it does a panic
	g.wait().fails(-1, "goroutine")
}

func TestNobodyNeedsToReadTheLog(t *testing.T) {
	t.Parallel()
	g := newGateway(t, dirStore(t))
	unread, stderr, err := os.Pipe()
	must(t, err)
	defer unread.Close()
	daemon := exec.Command(binary(t), "serve", "--store", g.Store, "--state-dir", g.StateDir, "--listen", g.Addr)
	daemon.Env, daemon.Stderr = g.Env, stderr
	must(t, daemon.Start())
	stderr.Close()
	defer func() { _ = daemon.Process.Kill() }()

	options := iscsitest.Options{Target: targetPrefix + "disk0", Initiator: "iqn.2026-12.test:" + strings.Repeat("x", 200)}
	g.keepDialling(options).Close()
	for range 300 { // each logs twice, and a pipe holds 64 KiB
		session, err := g.tryDial(options)
		must(t, err)
		session.Close()
	}
	must(t, daemon.Process.Signal(syscall.SIGTERM))
	must(t, daemon.Wait())
	if log, _ := io.ReadAll(unread); strings.Contains(string(log), "stopping") {
		t.Error("the pipe never filled, so the test shows nothing")
	}
}
