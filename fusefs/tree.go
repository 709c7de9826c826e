package fusefs

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"os"
	"path"
	"slices"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/fusefs/internal/stage"
)

// service is what every part of a mount needs: its options, its lifetime, and the way to the kernel.
type service struct {
	opt     Options
	server  *fuse.Server
	mountID int

	ctx     context.Context
	cancel  context.CancelFunc
	stopped atomic.Bool
}

// tree joins the parts of a mount that shows HDFS, and keeps its open files. The requests work on it.
type tree struct {
	*service
	*people
	*paths
	staging *stage.Area
	handles map[uint64]*handle // guarded by nodeTable.mu
}

var errStopped = fmt.Errorf("the file system was unmounted: %w", syscall.ESHUTDOWN)

func newTree(ctx context.Context, opt Options) (*tree, error) {
	opt.Root = path.Join("/", cmp.Or(opt.Root, opt.HDFS.Root()))
	opt.EntryTimeout = max(cmp.Or(opt.EntryTimeout, defaultTimeout), 0)
	opt.AttrTimeout = max(cmp.Or(opt.AttrTimeout, defaultTimeout), 0)
	opt.ReadAhead = max(cmp.Or(opt.ReadAhead, defaultReadAhead), 0)
	asked := time.Now()
	info, err := opt.HDFS.Stat(ctx, opt.Root)
	if err == nil && !info.IsDir() {
		err = syscall.ENOTDIR
	}
	if err != nil {
		return nil, fmt.Errorf("cannot mount %s of HDFS: %w: name a directory that %s can reach", opt.Root, err, opt.HDFS.User())
	}
	shared := &service{opt: opt}
	t := &tree{
		service: shared,
		people:  newPeople(shared),
		paths:   &paths{nodeTable: newNodeTable(shared, &node{id: fuse.FUSE_ROOT_ID, name: opt.Root, info: info, fetched: asked})},
		staging: &stage.Area{
			Dir:   cmp.Or(opt.StagingDir, os.Getenv("TMPDIR"), "/var/tmp"),
			Limit: max(cmp.Or(opt.StagingLimit, defaultStagingLimit), 0),
		},
		handles: map[uint64]*handle{},
	}
	if opt.StagingDir != "" {
		probe, err := t.staging.New(nil, 0)
		if err != nil {
			return nil, fmt.Errorf("%w: the staging directory must exist and be writable", err)
		}
		probe.Close()
	}
	t.ctx, t.cancel = context.WithCancel(context.Background())
	t.sweep(user{opt.HDFS, mounter().Uid}, opt.Root)
	return t, nil
}

func (t *tree) Init(server *fuse.Server) { t.server = server }

func (t *tree) start(mountID int, kernelReadsAhead bool) {
	t.kernelPrunes = t.server.KernelSettings().SupportsNotify(fuse.NOTIFY_PRUNE)
	if t.mountID = mountID; kernelReadsAhead { // a second read-ahead would only pass the data through more memory
		t.opt.ReadAhead = 0
	}
}

func (t *tree) stop(ctx context.Context) error {
	defer t.cancel()
	defer context.AfterFunc(ctx, t.cancel)()
	t.stopped.Store(true)
	t.mu.Lock()
	nodes := slices.DeleteFunc(slices.Collect(maps.Values(t.nodes)), func(n *node) bool { return n.content == nil })
	t.mu.Unlock()
	var errs []error
	for _, n := range nodes {
		c := t.lock(n)
		errs = append(errs, c.settle())
		c.drop()
		c.unlock()
	}
	return errors.Join(errs...)
}

// serve runs a request on its node, as its caller.
func (t *tree) serve(in *fuse.InHeader, op func(u user, n *node) error) fuse.Status {
	u, err := t.as(in.Uid)
	if err != nil {
		return t.status(err)
	}
	n := t.node(in.NodeId)
	if n == nil {
		return fuse.Status(syscall.ESTALE)
	}
	return t.status(op(u, n))
}

// status logs what a bare EIO would hide.
func (s *service) status(err error) fuse.Status {
	if errnoOf(err) == syscall.EIO {
		s.opt.Logger.Error("a request to the mount failed", "error", err)
	}
	return statusOf(err)
}
