package hdfstest

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"sync"
	"syscall"
	"testing"
)

// sharedEnv names the directory of a running cluster that all test binaries share.
const sharedEnv = "HDFSLUN_TEST_CLUSTER"

// portSpan is how many ports the script may use.
const portSpan = 100

// Options describes a private cluster.
type Options struct {
	Version    string   // default: the script's
	Router     bool     // before the namespaces ns1, its default, and ns2, which has /user; /spread is in both
	DataNodes  int      // default 1; replication is min(DataNodes, 3)
	HA         bool     // nn1 starts as the active NameNode, nn2 as the standby
	Kerberos   bool     // principals hdfs (the superuser) and alice (in the ticket cache), both in Keytab
	Protection string   // with Kerberos, of RPC and data: authentication (the default), integrity or privacy
	KMS        bool     // a key server, for encryption zones
	OwnDisks   bool     // for HangDisk
	Settings   []string // key=value
}

func (o Options) args() []string {
	args := []string{"--quick", "--lived-in", "--datanodes", strconv.Itoa(max(o.DataNodes, 1))}
	for flag, on := range map[string]bool{"--ha": o.HA, "--kerberos": o.Kerberos, "--kms": o.KMS, "--router": o.Router, "--own-disks": o.OwnDisks} {
		if on {
			args = append(args, flag)
		}
	}
	if o.Version != "" {
		args = append(args, "--version", o.Version)
	}
	if o.Protection != "" {
		args = append(args, "--set", "hadoop.rpc.protection="+o.Protection, "--set", "dfs.data.transfer.protection="+o.Protection)
	}
	for _, s := range o.Settings {
		args = append(args, "--set", s)
	}
	return args
}

var shared struct {
	once    sync.Once
	cluster *Cluster
	stop    func()
	err     error
}

// Main runs the tests as User, and then takes down the shared cluster if this binary started it.
func Main(m *testing.M) int {
	if err := os.Setenv("HADOOP_USER_NAME", User); err != nil {
		panic(err)
	}
	code := m.Run()
	if shared.stop != nil {
		shared.stop()
	}
	return code
}

// Shared returns the plain cluster with one DataNode whose directory is in $HDFSLUN_TEST_CLUSTER, or else one
// started for this binary. Tests must not harm it.
func Shared(t testing.TB) *Cluster {
	t.Helper()
	skipIfShort(t)
	shared.once.Do(func() {
		if dir := os.Getenv(sharedEnv); dir != "" {
			shared.cluster, shared.err = attach(dir)
		} else {
			shared.cluster, shared.stop, shared.err = start(Options{})
		}
	})
	if shared.err != nil {
		t.Fatal(shared.err)
	}
	return shared.cluster
}

// Start runs a private cluster on free ports until the test ends.
func Start(t testing.TB, opt Options) *Cluster {
	t.Helper()
	skipIfShort(t)
	c, stop, err := start(opt)
	if err != nil {
		t.Fatal(err)
	}
	c.private = true
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(logTails(c.Dir))
		}
		stop()
	})
	return c
}

func skipIfShort(t testing.TB) {
	t.Helper()
	if testing.Short() {
		t.Skip("needs Hadoop")
	}
}

func start(opt Options) (*Cluster, func(), error) {
	port, claim, err := claimPorts()
	if err != nil {
		return nil, nil, err
	}
	dir, down, err := watchedDir()
	if err != nil {
		claim.Close()
		return nil, nil, err
	}
	stop := func() {
		down()
		claim.Close()
	}
	var c *Cluster
	if _, err = runScript(dir, "up", append(opt.args(), "--port", strconv.Itoa(port))...); err == nil {
		c, err = attach(dir)
	}
	if err != nil {
		defer stop()
		return nil, nil, fmt.Errorf("%w\n%s", err, logTails(dir))
	}
	return c, stop, nil
}

// watchedDir makes a cluster's directory and its watchdog, which waits for the end of a pipe from this process.
func watchedDir() (dir string, down func(), err error) {
	if dir, err = os.MkdirTemp("", "hdfstest"); err != nil {
		return "", nil, err
	}
	dog := exec.Command("sh", "-c", `cat; "$0" "$1" down; rm -rf "$1"`, script, dir)
	dog.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	leash, err := dog.StdinPipe()
	if err == nil {
		err = dog.Start()
	}
	if err != nil {
		return "", nil, errors.Join(err, os.Remove(dir))
	}
	return dir, func() {
		leash.Close()
		_ = dog.Wait() // nothing more can be done about a cluster that will not go
	}, nil
}

// claimPorts finds a free span below the ephemeral range. Listening on its last port keeps other tests off it.
func claimPorts() (int, io.Closer, error) {
	for _, i := range rand.Perm(100) {
		base := 21000 + i*portSpan
		claim, err := net.Listen("tcp", loopback(base+portSpan-1))
		if err != nil {
			continue
		}
		if free(base, base+portSpan-1) {
			return base, claim, nil
		}
		claim.Close()
	}
	return 0, nil, errors.New("no free ports for a Hadoop cluster")
}

func free(from, to int) bool {
	for port := from; port < to; port++ {
		l, err := net.Listen("tcp", loopback(port))
		if err != nil {
			return false
		}
		l.Close()
	}
	return true
}

func loopback(port int) string { return "127.0.0.1:" + strconv.Itoa(port) }

// script is found before any test can change the working directory.
var script = func() string {
	dir, _ := os.Getwd()
	for ; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		path := filepath.Join(dir, "scripts", "hadoop-cluster")
		if _, err := os.Stat(path); err == nil {
			return path
		}
	}
	return "hadoop-cluster"
}()

func logTails(dir string) (text string) {
	logs, _ := filepath.Glob(filepath.Join(dir, "*", "log"))
	for _, name := range logs {
		b, _ := os.ReadFile(name)
		text += fmt.Sprintf("--- end of %s\n%s\n", name, b[max(0, len(b)-1500):])
	}
	return text
}
