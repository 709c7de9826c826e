package hdfsclient

import (
	"bytes"
	"fmt"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestSpaceIsKnownAmongOtherTenants(t *testing.T) {
	c, d := shared(t)
	for _, dir := range []string{"/", "/tmp", "/user", d} {
		if space, err := c.Space(t.Context(), dir); err != nil || space.Free <= 0 || space.ClusterFree != space.Free {
			t.Errorf("under %s: %+v, %v", dir, space, err)
		}
	}
	want(t, errOf(c.Space(t.Context(), d+"/none")), syscall.ENOENT)
}

func TestTreesAboveAStoreAreWalkedOnce(t *testing.T) {
	cluster := hdfstest.Shared(t)
	above := cluster.TempDir(t)
	cluster.SetQuota(t, above, 100*mib)
	var walks atomic.Int64
	c := dialThrough(t, func(request []byte) bool {
		if bytes.Contains(request, []byte("getQuotaUsage")) && !bytes.Contains(request, []byte("/luns")) {
			walks.Add(1)
		}
		return true
	})
	now := time.Now()
	c.quotas.now = func() time.Time { return now }
	ctx, tree := t.Context(), c.treeAt(above+"/luns")
	must(t, c.Mkdir(ctx, above+"/luns", 0o755))
	expect := func(free, walked int64) {
		t.Helper()
		space, err := tree.Space(ctx)
		must(t, err)
		wantEqual(t, "the total, the free room and the walks", fmt.Sprint(space.Total, space.Free, walks.Load()), fmt.Sprint(100*mib, free, walked))
		if space.DeviceTotal <= space.Total || space.DeviceFree <= space.Free {
			t.Fatalf("the cluster's room is missing from %+v", space)
		}
	}
	expect(100*mib, 3) // the quota's directory, the home, and /user, which refuses

	// The store's own growth counts at once, and a neighbour's when the directory is next walked.
	must(t, putFile(ctx, tree, "f", pattern(1, 2*mib)))
	put(t, c, above+"/neighbour", pattern(2, mib))
	now = now.Add(restAtMost - time.Second)
	expect(98*mib, 3)
	now = now.Add(time.Second)
	expect(97*mib, 5) // the two that have a quota

	// A quota that bites is looked at sooner, so that its rise is seen.
	cluster.SetQuota(t, above, 3*mib)
	now = now.Add(restAtLeast / 2)
	want(t, putFile(ctx, tree, "g", pattern(1, mib)), syscall.EDQUOT)
	cluster.SetQuota(t, above, 100*mib)
	expect(97*mib, 5)
	must(t, c.Remove(ctx, above+"/neighbour"))
	now = now.Add(restAtLeast / 2)
	space, err := tree.Space(ctx)
	must(t, err)
	wantEqual(t, "the free room", space.Free, 98*mib)
}

func TestSnapshotsAboveADirectoryAreFound(t *testing.T) {
	c, d := shared(t)
	ctx := t.Context()
	must(t, c.MkdirAll(ctx, d+"/a/b", 0o755))
	must(t, c.Mkdir(ctx, d+"/beside", 0o755))
	hdfstest.Shared(t).Snapshot(t, d+"/a", "nightly")
	for dir, expected := range map[string][]string{"/a/b/new": {d + "/a/.snapshot/nightly"}, "/a": {d + "/a/.snapshot/nightly"}, "/beside": nil} {
		found, err := c.Snapshots(ctx, d+dir)
		must(t, err)
		wantEqual(t, "the snapshots above "+dir, fmt.Sprint(found), fmt.Sprint(expected))
	}
}
