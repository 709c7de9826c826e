// Package zktest runs a real ZooKeeper server, from Debian's zookeeper package, for tests and benchmarks.
package zktest

import (
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

const jar = "/usr/share/java/zookeeper.jar"

// classPath adds what Debian leaves out: a logger, and the parts of Netty that TLS needs.
const classPath = jar + ":/usr/share/java/slf4j-simple.jar:/usr/share/java/netty-codec.jar:/usr/share/java/netty-resolver.jar" +
	":/usr/share/java/netty-transport-native-unix-common.jar"

// settings make sessions expire within a tenth of a second of their time, and allow short ones.
const settings = `tickTime=100
minSessionTimeout=500
maxSessionTimeout=120000
clientPortAddress=127.0.0.1
clientPort=%s
dataDir=%s
maxClientCnxns=0
preAllocSize=1024
admin.enableServer=false
4lw.commands.whitelist=srvr
`

// Server is one ZooKeeper server on a loopback port.
type Server struct {
	Addr string
	// With NewSecure: the port for TLS, and a PEM file with a certificate and its key that both sides have and trust.
	SecureAddr, Certificate string

	options  []string // for Java
	settings string
	dir      string
	cmd      *exec.Cmd
}

// New starts a server that lasts as long as the test. Under `go test -short` it leaves the test out.
func New(t testing.TB) *Server {
	t.Helper()
	return start(t, &Server{})
}

func start(t testing.TB, s *Server) *Server {
	t.Helper()
	if testing.Short() {
		t.Skip("needs ZooKeeper")
	}
	if err := s.launch(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(s.Close)
	return s
}

// Launch starts a server, and waits until it serves.
func Launch() (*Server, error) {
	s := &Server{}
	return s, s.launch()
}

func (s *Server) launch() error {
	if _, err := os.Stat(jar); err != nil {
		return fmt.Errorf("install Debian's zookeeper package: %w", err)
	}
	port, err := freePort()
	if err != nil {
		return err
	}
	s.Addr = "127.0.0.1:" + port
	if s.dir, err = os.MkdirTemp("", "zookeeper"); err != nil {
		return err
	}
	if err = os.WriteFile(s.path("zoo.cfg"), fmt.Appendf(nil, settings+s.settings, port, s.path("data")), 0o644); err == nil {
		err = s.Start()
	}
	if err != nil {
		s.Close()
	}
	return err
}

func freePort() (string, error) {
	free, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		return "", err
	}
	defer free.Close()
	_, port, err := net.SplitHostPort(free.Addr().String())
	return port, err
}

func (s *Server) path(name string) string { return filepath.Join(s.dir, name) }

// Start starts a server that was killed, with the data and the sessions that it had.
func (s *Server) Start() error {
	log, err := os.Create(s.path("log"))
	if err != nil {
		return err
	}
	defer log.Close()
	cmd := exec.Command("java", append(s.options, "-Xmx128m", "-XX:+UseSerialGC", "-XX:TieredStopAtLevel=1", "-XX:-UsePerfData",
		"-Dzookeeper.forceSync=no", "-Dorg.slf4j.simpleLogger.defaultLogLevel=warn",
		"-cp", classPath, "org.apache.zookeeper.server.ZooKeeperServerMain", s.path("zoo.cfg"))...)
	cmd.Stdout, cmd.Stderr = log, log
	cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	if err := cmd.Start(); err != nil {
		return err
	}
	s.cmd = cmd
	for deadline := time.Now().Add(2 * time.Minute); !s.serves(); time.Sleep(50 * time.Millisecond) {
		if time.Now().After(deadline) {
			said, err := os.ReadFile(log.Name())
			return errors.Join(fmt.Errorf("ZooKeeper did not start:\n%s", said), err)
		}
	}
	return nil
}

func (s *Server) serves() bool {
	conn, err := net.Dial("tcp", s.Addr)
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(time.Now().Add(time.Second))
	_, _ = io.WriteString(conn, "srvr")
	answer, _ := io.ReadAll(conn)
	return strings.Contains(string(answer), "Mode: standalone")
}

// Kill ends the server as a crash would.
func (s *Server) Kill() {
	if s.cmd != nil {
		_ = s.cmd.Process.Kill()
		_ = s.cmd.Wait()
		s.cmd = nil
	}
}

// Wipe deletes the data of a server that was killed.
func (s *Server) Wipe() error { return os.RemoveAll(s.path("data")) }

// Close ends the server and deletes its files.
func (s *Server) Close() {
	s.Kill()
	_ = os.RemoveAll(s.dir)
}
