package doctor

import (
	"net"
	"os"
	"testing"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/gateway/backend"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestMain(m *testing.M) { os.Exit(hdfstest.Main(m)) }

func TestOnAPlainCluster(t *testing.T) {
	cluster := hdfstest.Shared(t)
	cluster.Setenv(t)
	dir := cluster.TempDir(t)
	store := backend.Options{Location: cluster.URL + dir + "/new"}
	client, err := hdfsclient.Dial(t.Context(), cluster.URL, hdfsclient.Options{})
	must(t, err)
	defer client.Close()

	r := examine(t, store)
	expectHealthy(t, r)
	expect(t, r, "datanode", Warning, "only for its superuser")
	expect(t, r, "replication", Warning, "one failed disk loses data")
	if left, _, err := client.List(t.Context(), dir, ""); err != nil || len(left) > 0 {
		t.Errorf("left behind: %v, %v", left, err)
	}

	needy := backend.Options{Location: store.Location, Replicas: 3, MinReplicas: 2}
	expect(t, examine(t, needy), "sync", Failure, "the minimum is 2")
	t.Setenv("HADOOP_USER_NAME", cluster.Superuser())
	r = examine(t, needy)
	expect(t, r, "datanode", OK, "answers in")
	expect(t, r, "replication", Failure, "--min-replicas")
	t.Setenv("HADOOP_USER_NAME", hdfstest.User)

	cluster.Snapshot(t, dir, "nightly")
	expect(t, examine(t, store), "snapshots", Warning, "hdfs dfs -deleteSnapshot "+dir+" nightly")

	cluster.SetQuota(t, dir, 100<<20)
	expect(t, examine(t, store), "space", Failure, "-setSpaceQuota")

	must(t, client.Chmod(t.Context(), dir, 0o755))
	t.Setenv("HADOOP_USER_NAME", "stranger")
	r = examine(t, store)
	expect(t, r, "permissions", Failure, "hdfs dfs -chown stranger "+dir+"/new")
}

func TestWithNoCluster(t *testing.T) {
	conf := t.TempDir()
	t.Setenv("HADOOP_CONF_DIR", conf)
	must(t, os.WriteFile(conf+"/core-site.xml", []byte("<configuration/>"), 0o600))
	closed, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	closed.Close()
	store := backend.Options{Location: "hdfs://" + closed.Addr().String() + "/luns"}
	expect(t, examine(t, store), "namenode", Failure, closed.Addr().String())

	must(t, os.WriteFile(conf+"/core-site.xml", []byte("<configuration><property>"), 0o600))
	expect(t, examine(t, store), "hadoop-config", Failure, "core-site.xml")
}

func TestOnASecureClusterThatFallsSick(t *testing.T) {
	cluster := hdfstest.Start(t, hdfstest.Options{Kerberos: true})
	cluster.Setenv(t)
	store := backend.Options{Location: cluster.URL + hdfstest.Home + "/luns"}
	expect(t, examine(t, store), "kerberos", Warning, "--keytab")

	store.Keytab, store.Principal = cluster.Keytab(), "nobody"
	expect(t, examine(t, store), "kerberos", Failure, "nobody")
	store.Principal = "hdfs"
	r := examine(t, store)
	expectHealthy(t, r)
	expect(t, r, "kerberos", OK, "logged in as hdfs")

	cluster.SafeMode(t, true)
	expect(t, examine(t, store), "namenode", Failure, "safe mode")
	cluster.SafeMode(t, false)

	cluster.Pause(t, "dn1")
	r = examine(t, store)
	expect(t, r, "datanode", Failure, "does not answer")
	expect(t, r, "replication", Failure, "DataNodes that answer: 0")
}
