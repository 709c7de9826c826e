package hdfsclient

import (
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// federation is two namespaces behind a router, of a version that does not pass call IDs on.
type federation struct {
	*hdfstest.Cluster
	ns1 *Client // the superuser, in the router's default namespace
}

func TestAFederation(t *testing.T) {
	cluster := hdfstest.Start(t, hdfstest.Options{Router: true, Version: "3.3.6"})
	f := federation{cluster, dialURL(t, "hdfs://ns1", Options{ConfDir: cluster.ConfDir(), User: cluster.Superuser()})}
	t.Run("AnInodeNumberNeverReachesAStranger", f.strangers)
	t.Run("ALostReplyChangesNothing", func(t *testing.T) { loseEachReply(t, cluster) })
	t.Run("AStoreNeedsOneDestination", f.spread)
	t.Run("AMountTableJoinsTheNamespaces", f.view)
}

func (f federation) strangers(t *testing.T) {
	c, d, ctx := dial(t, f.Cluster, Options{}), f.TempDir(t), t.Context()
	if !c.Routed() || f.ns1.Routed() {
		t.Fatalf("routed: the router %v, a NameNode %v", c.Routed(), f.ns1.Routed())
	}
	ours := create(t, c, d+"/f", CreateOptions{BlockSize: mib})
	var theirs *Writer
	for i := 0; theirs == nil || theirs.Info().ID < ours.Info().ID; i++ {
		theirs = create(t, f.ns1, fmt.Sprint("/stranger", i), CreateOptions{Mode: 0o666})
	}
	wantEqual(t, "the stranger's ID", theirs.Info().ID, ours.Info().ID)
	must(t, errors.Join(theirs.Write(ctx, []byte("theirs")), theirs.Sync(ctx), ours.Write(ctx, pattern(1, mib)), ours.Sync(ctx)))

	wantContent(t, c, d+"/f", pattern(1, mib))
	want(t, c.Remove(ctx, PathOf(ours.Info().ID)), syscall.EOPNOTSUPP)
	ours.Abort()
	must(t, c.awaitClosed(ctx, d+"/f", false))
	w, err := c.Append(ctx, d+"/f") // its last block is full, and must be asked for
	must(t, err)
	must(t, errors.Join(w.Write(ctx, []byte("x")), w.Close(ctx)))
	wantContent(t, c, d+"/f", append(pattern(1, mib), 'x'))

	must(t, errors.Join(theirs.Write(ctx, []byte("!")), theirs.Close(ctx)))
	wantContent(t, f.ns1, theirs.name, []byte("theirs!"))
	want(t, c.Rename(ctx, d+"/f", "/elsewhere"), syscall.EXDEV)
}

func (f federation) spread(t *testing.T) {
	ctx, opt := t.Context(), StoreOptions{MakeRoot: true}
	f.Run(t, "routeradmin", "-add", "/local", "ns1,ns2", "/spread", "-order", "LOCAL")
	eventually(t, func() error { return errOf(dial(t, f.Cluster, Options{}).Stat(ctx, "/local/ready")) })
	f.Snapshot(t, "/spread", "s") // which hides the first of the two signs
	for _, dir := range []string{"/spread/luns", "/local/mine", "/spread"} {
		if _, err := OpenStore(ctx, f.URL+dir, opt); !errors.Is(err, ErrSpread) || !strings.Contains(err.Error(), "one destination") {
			t.Errorf("%s: %v", dir, err)
		}
	}
	s, err := OpenStore(ctx, f.URL+f.TempDir(t), opt)
	must(t, err)
	defer s.Close()
	space, err := s.Space(ctx) // a router refuses to tell quotas
	left, listErr := s.List(ctx, "")
	if err != nil || listErr != nil || space.Free <= 0 || len(left) > 0 {
		t.Fatalf("the space is %+v, %v; the store has %v, %v", space, err, left, listErr)
	}
}

func (f federation) view(t *testing.T) {
	ctx, home := t.Context(), f.TempDir(t)
	must(t, f.ns1.Mkdir(ctx, "/common", 0o777))
	const link = "fs.viewfs.mounttable.all.link."
	opt := Options{ConfDir: confDir(t, "fs.defaultFS=viewfs://all", link+"/home/me=hdfs://"+f.Addr("nn2")+home,
		link+"/data=hdfs://"+f.Addr("nn1")+"/common", link+"/data/mine=hdfs://"+f.Addr("nn2")+home, link+"/bucket=s3a://b/")}
	c := dialURL(t, "viewfs://all/", opt)
	names := func(dir string) (list []string) {
		page, _, err := c.List(ctx, dir, "")
		must(t, err)
		for _, info := range page {
			list = append(list, info.Name)
		}
		return list
	}
	bob, err := c.As("bob", 1001)
	must(t, err)
	put(t, c, "/home/me/f", []byte("mine"))
	put(t, bob, "/data/z", []byte("common"))
	wantEqual(t, "the names", fmt.Sprint(names("/"), names("/home"), names("/data")), "[bucket data home] [me] [mine z]")
	wantContent(t, dial(t, f.Cluster, Options{}), home+"/f", []byte("mine"))
	wantContent(t, c, "/data/mine/f", []byte("mine"))
	info, err := f.ns1.Stat(ctx, "/common/z")
	wantEqual(t, "the owner", fmt.Sprint(info.Owner, err), "bob<nil>")
	must(t, errors.Join(errOf(c.Space(ctx, "/")), c.Rename(ctx, "/home/me/f", "/home/me/g"), c.Chmod(ctx, "/home/me/g", 0o600)))
	want(t, c.Rename(ctx, "/home/me/g", "/data/g"), syscall.EXDEV)
	want(t, c.RemoveAll(ctx, "/home/me"), syscall.EBUSY)
	want(t, c.Mkdir(ctx, "/home/new", 0o755), fs.ErrPermission)
	want(t, errOf(c.Stat(ctx, "/none")), fs.ErrNotExist)
	want(t, errOf(c.Stat(ctx, "/bucket/x")), syscall.EOPNOTSUPP)

	s, err := OpenStore(ctx, "hdfs:///home/me/luns", StoreOptions{Options: opt, MakeRoot: true})
	must(t, err)
	defer s.Close()
	must(t, putFile(ctx, s, "chunk", pattern(1, 100)))
	storetest.WantFile(t, dial(t, f.Cluster, Options{}).treeAt(home+"/luns"), "chunk", pattern(1, 100))
}
