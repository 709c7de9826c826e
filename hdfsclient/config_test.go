package hdfsclient

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func confDir(t testing.TB, pairs ...string) string {
	dir, text := t.TempDir(), "<configuration>"
	for _, pair := range pairs {
		name, value, _ := strings.Cut(pair, "=")
		text += fmt.Sprintf("<property><name>%s</name><value>%s</value></property>", name, value)
	}
	must(t, os.WriteFile(filepath.Join(dir, "core-site.xml"), []byte(text+"</configuration>"), 0o600))
	return dir
}

func TestAddressesResolve(t *testing.T) {
	t.Setenv("HADOOP_CONF_DIR", confDir(t, "fs.defaultFS=hdfs://prod/", "dfs.nameservices=prod, single", "dfs.ha.namenodes.prod=a, b",
		"dfs.namenode.rpc-address.prod.a=one:9000", "dfs.namenode.rpc-address.prod.b=two", "dfs.namenode.rpc-address.single=three:1",
		"dfs.ha.namenodes.broken=a", "dfs.ha.namenodes.urls=a,b", "dfs.namenode.rpc-address.urls.a=hdfs://one:1", "dfs.namenode.rpc-address.urls.b=hdfs://two:2/",
		"fs.viewfs.mounttable.all.link./a/data=hdfs://prod/d", "fs.viewfs.mounttable.all.link./s3=s3a://bucket/"))
	for url, expected := range map[string]string{
		"hdfs://host":               "[host:8020] /",
		"HDFS://host:9/a//b/":       "[host:9] /a/b",
		"dfs://[::1]/50% #1?":       "[[::1]:8020] /50% #1?",
		"hdfs://prod/x":             "[one:9000 two:8020] /x",
		"dfs://prod:8020":           "[one:9000 two:8020] /",
		"hdfs:///x":                 "[one:9000 two:8020] /x",
		"hdfs://single":             "[three:1] /",
		"hdfs://urls":               "[one:1 two:2] /",
		"viewfs://all/a/data/x":     "[one:9000 two:8020] /d/x",
		"viewfs://all/a":            "must lie in one namespace",
		"viewfs://all/b":            "its links are /a/data, /s3",
		"viewfs://all/s3/x":         "not in HDFS",
		"viewfs://none/x":           "has no links",
		"hdfs://broken":             "has no NameNodes",
		"/just/a/path":              "not an HDFS address",
		"hdfs://host:port":          "not a host and a port",
		"hdfs://host:70000":         "not a host and a port",
		"hdfs://host/a:b":           "no colon",
		"hdfs://bob:secret@host/x/": "takes no user",
	} {
		config, err := ResolveConfig(url, Options{})
		got := fmt.Sprint(config.NameNodes, " ", config.Root)
		if err != nil && !strings.Contains(err.Error(), expected) || err == nil && got != expected || strings.Contains(fmt.Sprint(err), "secret") {
			t.Errorf("%s: got %s, %v; want %s", url, got, err, expected)
		}
	}
}

func TestSettingsResolve(t *testing.T) {
	s, err := resolve("hdfs:///", Options{ConfDir: confDir(t, "hadoop.security.authentication=Kerberos",
		"dfs.data.transfer.protection=privacy, Integrity", "dfs.block.size=256M", "dfs.replication=0x10", "fs.default.name=old:9000")}, forAll)
	must(t, err)
	wantEqual(t, "the settings", fmt.Sprint(s.Kerberos, " ", s.RPCProtection, " ", s.data, " ", s.blockSize/mib, s.replication, s.NameNodes),
		"true authentication integrity 256 16 [old:9000]")

	for words, opt := range map[string]Options{
		"dfs.replication in":       {ConfDir: confDir(t, "dfs.replication=three")},
		"hadoop.rpc.protection in": {ConfDir: confDir(t, "hadoop.rpc.protection=secrecy"), Keytab: "k"},
		"point HADOOP_CONF_DIR":    {ConfDir: filepath.Join(t.TempDir(), "none")},
		"must be from 1 to 512":    {Replication: -1},
		"needs a keytab":           {Principal: "alice"},
	} {
		if _, err := Dial(t.Context(), "hdfs://"+listen(t).Addr().String(), opt); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("got %v, want %q", err, words)
		}
	}
}

func FuzzSplitURL(f *testing.F) {
	f.Add("hdfs://host:8020/a/../b")
	f.Fuzz(func(t *testing.T, url string) {
		if a, err := splitURL(url); err == nil && (strings.Contains(a.host, "/") || !validPath(a.path)) {
			t.Fatalf("got the host %q and the path %q", a.host, a.path)
		}
	})
}
