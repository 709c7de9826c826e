package hdfstest

import (
	"bufio"
	"errors"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"
)

// Kill ends a node as a power cut would, but for the page cache.
func (c *Cluster) Kill(t testing.TB, node string) { t.Helper(); c.harm(t, "kill", node) }

// Pause freezes a node: its sockets stay open and silent.
func (c *Cluster) Pause(t testing.TB, node string) { t.Helper(); c.harm(t, "pause", node) }

// Resume undoes Pause.
func (c *Cluster) Resume(t testing.TB, node string) { t.Helper(); c.harm(t, "resume", node) }

// AwaitExit waits until a node that was told to stop has done so.
func (c *Cluster) AwaitExit(t testing.TB, node string) {
	t.Helper()
	for deadline := time.Now().Add(patience); time.Now().Before(deadline); time.Sleep(100 * time.Millisecond) {
		if command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", c.pid(t, node))); len(command) == 0 {
			return
		}
	}
	t.Fatalf("%s did not stop", node)
}

// Restart kills a node if it runs, starts it, and returns once it listens.
func (c *Cluster) Restart(t testing.TB, node string) {
	t.Helper()
	c.Kill(t, node)
	c.harm(t, "start", node)
	for deadline := time.Now().Add(patience); ; time.Sleep(100 * time.Millisecond) {
		conn, err := net.Dial("tcp", c.Addr(node))
		if err == nil {
			conn.Close()
			return
		}
		if time.Now().After(deadline) {
			t.Fatalf("%s did not start: %v", node, err)
		}
	}
}

// Failover kills one NameNode and makes the other active.
func (c *Cluster) Failover(t testing.TB, from, to string) {
	t.Helper()
	c.Kill(t, from)
	c.harm(t, "haadmin", "-Dipc.client.connect.max.retries=0", "-transitionToActive", "--forceactive", to)
}

// SafeMode makes the NameNode refuse changes, or take them again.
func (c *Cluster) SafeMode(t testing.TB, on bool) {
	t.Helper()
	c.harm(t, "dfsadmin", "-safemode", map[bool]string{true: "enter", false: "leave"}[on])
}

func (c *Cluster) harm(t testing.TB, command string, args ...string) {
	t.Helper()
	if !c.private {
		t.Fatalf("%s %v would harm other tests: use hdfstest.Start", command, args)
	}
	c.Run(t, command, args...)
}

func (c *Cluster) pid(t testing.TB, node string) int {
	t.Helper()
	text, _ := os.ReadFile(filepath.Join(c.Dir, node, "pid"))
	pid, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil || !c.private {
		t.Fatalf("%s is no node of a private cluster", node)
	}
	return pid
}

// Stutter pauses a node for nine tenths of each second, until stop is called or the test ends.
func (c *Cluster) Stutter(t testing.TB, node string) (stop func()) {
	t.Helper()
	pid, done := c.pid(t, node), make(chan struct{})
	var running sync.WaitGroup
	running.Go(func() {
		for over := false; !over; time.Sleep(100 * time.Millisecond) {
			_ = syscall.Kill(pid, syscall.SIGSTOP) // a node that has died fails the test soon enough
			select {
			case <-time.After(900 * time.Millisecond):
			case <-done:
				over = true
			}
			_ = syscall.Kill(pid, syscall.SIGCONT)
		}
	})
	stop = sync.OnceFunc(func() {
		close(done)
		running.Wait()
	})
	t.Cleanup(stop)
	return stop
}

// HangDisk makes each write of a DataNode wait, until thaw is called or this process ends. It needs OwnDisks.
func (c *Cluster) HangDisk(t testing.TB, node string) (thaw func()) {
	t.Helper()
	// The descriptor keeps the file system within reach, and the check keeps this from freezing any other.
	disk := fmt.Sprintf("/proc/%d/root%s/%s/data", c.pid(t, node), c.Dir, node)
	cmd := exec.Command("sh", "-ec", `exec 3<"$0"; test -d "$0/lost+found"; fsfreeze -f /dev/fd/3/; echo; cat; fsfreeze -u /dev/fd/3/`, disk)
	cmd.SysProcAttr, cmd.Stderr = &syscall.SysProcAttr{Setsid: true}, os.Stderr
	leash, err := cmd.StdinPipe()
	frozen, err2 := cmd.StdoutPipe()
	if err = errors.Join(err, err2, cmd.Start()); err == nil {
		_, err = bufio.NewReader(frozen).ReadByte()
	}
	if err != nil {
		t.Fatalf("freeze %s: %v", disk, err)
	}
	thaw = sync.OnceFunc(func() {
		if err := errors.Join(leash.Close(), cmd.Wait()); err != nil {
			t.Errorf("thaw %s: %v", disk, err)
		}
	})
	t.Cleanup(thaw)
	return thaw
}
