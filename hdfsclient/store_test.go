package hdfsclient

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func TestTreeSuite(t *testing.T) {
	storetest.Tree(t, func(t *testing.T) func() store.Tree {
		_, dir := shared(t)
		return func() store.Tree { return dial(t, hdfstest.Shared(t), Options{}).treeAt(dir) }
	})
}

func TestStoreSuite(t *testing.T) {
	storetest.Store(t, func(t *testing.T) func() store.Store {
		cluster := hdfstest.Shared(t)
		url := cluster.URL + cluster.TempDir(t)
		return func() store.Store {
			s, err := OpenStore(t.Context(), url, StoreOptions{})
			must(t, err)
			t.Cleanup(func() { s.Close() })
			return s
		}
	})
}

func TestTheStoreStaysInsideItsRoot(t *testing.T) {
	c, d := shared(t)
	ctx, tree := t.Context(), c.treeAt(d+"/root")
	put(t, c, d+"/neighbour", nil)
	want(t, putFile(ctx, tree, "a/b/f", nil), fs.ErrNotExist)
	want(t, errOf(c.Stat(ctx, d+"/root")), fs.ErrNotExist)
	for _, name := range []string{"../neighbour", "/neighbour", "a/../../neighbour"} {
		want(t, tree.Remove(ctx, name), syscall.EINVAL)
		want(t, errOf(tree.Length(ctx, name)), syscall.EINVAL)
	}
	must(t, c.treeAt(d).Prune(ctx, "neighbour"))
	must(t, errOf(c.Stat(ctx, d+"/neighbour")))
}

func TestOpeningNamesTheCauseAndTheCure(t *testing.T) {
	cluster := hdfstest.Shared(t)
	c, d := shared(t)
	must(t, c.Mkdir(t.Context(), d+"/roots", 0o755))
	put(t, c, d+"/file", nil)
	silent, closed := listen(t), listen(t)
	closed.Close()
	_, rpcPort, _ := net.SplitHostPort(cluster.Addr("nn1"))
	port, _ := strconv.Atoi(rpcPort)
	bob, quick := Options{User: "bob"}, Options{Timeout: quickTimeout}

	for _, tc := range []struct {
		url   string
		opt   StoreOptions
		errno error
		words string
	}{
		{"hdfs://" + closed.Addr().String(), StoreOptions{}, syscall.ETIMEDOUT, "connection refused); check that HDFS runs"},
		{"hdfs://" + silent.Addr().String(), StoreOptions{Options: quick}, syscall.ETIMEDOUT, "check that HDFS runs"},
		{fmt.Sprint("hdfs://127.0.0.1:", port+1), StoreOptions{}, syscall.ETIMEDOUT, "the NameNode's RPC port"},
		{cluster.URL + d + "/none", StoreOptions{}, fs.ErrNotExist, d + "/none"},
		{cluster.URL + d + "/file", StoreOptions{MakeRoot: true}, syscall.ENOTDIR, "name a directory"},
		{cluster.URL + d + "/roots", StoreOptions{Options: bob}, fs.ErrPermission, "HADOOP_USER_NAME"},
		{cluster.URL + d + "/roots/new", StoreOptions{Options: bob, MakeRoot: true}, fs.ErrPermission, "made for bob"},
		{cluster.URL + d, StoreOptions{Options: Options{Keytab: d}}, ErrCredentials, "Kerberos"},
	} {
		_, err := OpenStore(t.Context(), tc.url, tc.opt)
		if !errors.Is(err, tc.errno) || !strings.Contains(err.Error(), tc.words) {
			t.Errorf("%s: got %v; want %v and %q", tc.url, err, tc.errno, tc.words)
		}
	}
	want(t, errOf(c.Stat(t.Context(), d+"/none")), fs.ErrNotExist)
	for dir, opt := range map[string]StoreOptions{"/roots": {Options: bob, ReadOnly: true}, "/new/deep": {MakeRoot: true}} {
		s, err := OpenStore(t.Context(), cluster.URL+d+dir, opt)
		must(t, err)
		must(t, errors.Join(errOf(s.List(t.Context(), "")), s.Close()))
	}
}
