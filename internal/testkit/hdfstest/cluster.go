package hdfstest

import (
	"bytes"
	"crypto/rand"
	"fmt"
	"io"
	"math"
	"net/http"
	"net/url"
	"os"
	"os/exec"
	"os/user"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"
)

// patience bounds each wait. It is generous because tests share the machine.
const patience = 3 * time.Minute

// User is who the tests are in HDFS, and Home is that user's directory.
const (
	User = "alice"
	Home = "/user/" + User
)

// Cluster is a running HDFS. Its nodes are called nn1, nn2, dn1, dn2 and so on.
type Cluster struct {
	Dir string
	URL string // hdfs://localhost:PORT, or hdfs://test with HA

	env       []string
	port      int // the first of its span
	superuser string
	private   bool
}

var httpPort = regexp.MustCompile(`dfs\.namenode\.http-address</name><value>localhost:(\d+)`)

func attach(dir string) (*Cluster, error) {
	env, err := os.ReadFile(filepath.Join(dir, "env"))
	if err != nil {
		return nil, fmt.Errorf("no cluster in %s: %w", dir, err)
	}
	me, err := user.Current()
	if err != nil {
		return nil, err
	}
	c := &Cluster{Dir: dir, superuser: me.Username}
	for _, word := range strings.Fields(string(env)) {
		switch key, value, ok := strings.Cut(word, "="); {
		case key == "HDFS_URL":
			c.URL = value
		case ok:
			c.env = append(c.env, word)
			if key == "KRB5CCNAME" {
				c.superuser = "hdfs"
			}
		}
	}
	site, err := os.ReadFile(filepath.Join(c.ConfDir(), "hdfs-site.xml"))
	match := httpPort.FindSubmatch(site)
	if match == nil {
		return nil, fmt.Errorf("no NameNode address in %s: %w", c.ConfDir(), err)
	}
	c.port, err = strconv.Atoi(string(match[1]))
	c.port--
	return c, err
}

// ConfDir returns the directory for HADOOP_CONF_DIR.
func (c *Cluster) ConfDir() string { return filepath.Join(c.Dir, "conf") }

// Keytab returns the keytab of a cluster with Kerberos.
func (c *Cluster) Keytab() string { return filepath.Join(c.Dir, "keytab") }

// Env returns what a child process needs to reach the cluster, as KEY=VALUE.
func (c *Cluster) Env() []string { return append([]string(nil), c.env...) }

// Setenv puts Env into this process until the test ends.
func (c *Cluster) Setenv(t testing.TB) {
	for _, pair := range c.env {
		key, value, _ := strings.Cut(pair, "=")
		t.Setenv(key, value)
	}
}

// Superuser returns the name of the user who may do anything.
func (c *Cluster) Superuser() string { return c.superuser }

// Routed reports whether URL is that of a router.
func (c *Cluster) Routed() bool {
	_, err := os.Stat(filepath.Join(c.Dir, "router"))
	return err == nil
}

// TempDir makes a directory in Home, which User owns and anyone may write, and returns its absolute path in HDFS.
func (c *Cluster) TempDir(t testing.TB) string {
	t.Helper()
	dir := Home + "/test-" + strings.ToLower(rand.Text()[:12])
	for _, query := range []string{"op=MKDIRS", "op=SETPERMISSION&permission=777", "op=SETOWNER&owner=" + User} {
		c.web(t, http.MethodPut, dir, query)
	}
	if !c.private { // a private cluster may be in no state to answer, and goes as a whole
		t.Cleanup(func() { c.web(t, http.MethodDelete, dir, "op=DELETE&recursive=true") })
	}
	return dir
}

// SetQuota limits a directory to so many bytes, replicas counted. Zero clears the limit.
func (c *Cluster) SetQuota(t testing.TB, path string, bytes int64) {
	t.Helper()
	if version, _ := os.ReadFile(filepath.Join(c.Dir, "version")); len(version) > 0 && string(version) < "3.3" { // not in WebHDFS yet
		args := []string{"-setSpaceQuota", strconv.FormatInt(bytes, 10), path}
		if bytes == 0 {
			args = []string{"-clrSpaceQuota", path}
		}
		c.Run(t, "dfsadmin", args...)
		return
	}
	if bytes == 0 {
		bytes = -1
	}
	const unchanged = math.MaxInt64
	c.web(t, http.MethodPut, path, fmt.Sprintf("op=SETQUOTA&namespacequota=%d&storagespacequota=%d", unchanged, bytes))
}

// Snapshot takes an HDFS snapshot of a directory, which lasts until the test ends.
func (c *Cluster) Snapshot(t testing.TB, dir, name string) {
	t.Helper()
	c.web(t, http.MethodPut, dir, "op=ALLOWSNAPSHOT")
	c.web(t, http.MethodPut, dir, "op=CREATESNAPSHOT&snapshotname="+name)
	if !c.private {
		t.Cleanup(func() { c.web(t, http.MethodDelete, dir, "op=DELETESNAPSHOT&snapshotname="+name) })
	}
}

// web makes a WebHDFS call on whichever NameNode takes it, which saves starting a JVM.
func (c *Cluster) web(t testing.TB, method, path, query string) {
	t.Helper()
	nodes := []string{"nn1"}
	if c.URL == "hdfs://test" {
		nodes = append(nodes, "nn2")
	} else if c.Routed() {
		nodes = []string{"nn2"}
	}
	var failures []string
	for _, node := range nodes {
		u := url.URL{Scheme: "http", Host: loopback(c.portOf(node) + 1), Path: "/webhdfs/v1" + path}
		err := request(method, u.String()+"?"+query+"&user.name="+url.QueryEscape(c.superuser))
		if err == nil {
			return
		}
		failures = append(failures, err.Error())
	}
	t.Fatalf("%s on %s: %s", query, path, strings.Join(failures, "; "))
}

func request(method, url string) error {
	req, err := http.NewRequest(method, url, nil)
	if err != nil {
		return err
	}
	client := http.Client{Timeout: patience, Transport: &http.Transport{DisableKeepAlives: true}}
	resp, err := client.Do(req)
	if err != nil {
		return err
	}
	defer resp.Body.Close()
	if body, _ := io.ReadAll(resp.Body); resp.StatusCode != http.StatusOK {
		return fmt.Errorf("%s: %s", resp.Status, body)
	}
	return nil
}

// Addr returns the RPC address of a NameNode or the router, or a DataNode's data address.
func (c *Cluster) Addr(node string) string { return loopback(c.portOf(node)) }

func (c *Cluster) portOf(node string) int {
	if node == "router" {
		return c.port + 4
	}
	n, _ := strconv.Atoi(node[2:])
	if strings.HasPrefix(node, "dn") {
		return c.port + 7 + 3*n
	}
	return c.port + 2*n - 2
}

// Run runs one of Hadoop's own commands and returns its output: as the superuser dfs, dfsadmin, haadmin,
// routeradmin, fsck, ec, crypto or key; as User userdfs.
func (c *Cluster) Run(t testing.TB, command string, args ...string) string {
	t.Helper()
	out, err := runScript(c.Dir, command, args...)
	if err != nil {
		t.Fatal(err)
	}
	return out
}

func runScript(dir, command string, args ...string) (string, error) {
	cmd := exec.Command(script, append([]string{dir, command}, args...)...)
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("hadoop-cluster %s %s: %w\n%s%s", command, strings.Join(args, " "), err, out, &stderr)
	}
	return string(out), nil
}
