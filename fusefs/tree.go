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
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/hdfslun/hdfslun/fusefs/internal/accounts"
	"github.com/hdfslun/hdfslun/fusefs/internal/stage"
)

// tree is the namespace of a mount that shows HDFS. Its exported methods are the kernel's requests.
//
// They ignore the kernel's interrupts. Any signal causes one, a change that was abandoned halfway has an unknown
// outcome, and every call to HDFS has a deadline of its own.
type tree struct {
	fuse.RawFileSystem
	opt           Options
	shadowed      func(name string) bool // whether a disk has this name in the root
	staging       *stage.Area
	users, groups *accounts.Table
	// numbersStrangers gives each owner without a local account a number, so that a program which copies owners by
	// their numbers keeps them. That matters only where the kernel lets someone give a file away.
	numbersStrangers bool
	server           *fuse.Server
	mountID          int

	ctx     context.Context
	cancel  context.CancelFunc
	stopped atomic.Bool

	names sync.RWMutex

	mu       sync.Mutex
	root     *node
	nodes    map[uint64]*node
	handles  map[uint64]*handle
	listings map[uint64]*listing
	lastID   uint64                     // of nodes, handles and listings
	inos     *lru.Cache[uint64, uint64] // the inode numbers of files that an overwrite gave a new HDFS ID
	revoked  time.Time                  // when a directory's permissions last changed
	retrying map[uint32]bool            // threads whose open lost a race with a rename, and will try once more
	maxNodes int
	pruning  bool
	// kernelPrunes says whether the kernel takes FUSE_NOTIFY_PRUNE.
	kernelPrunes bool
}

var errStopped = fmt.Errorf("the file system was unmounted: %w", syscall.ESHUTDOWN)

func newTree(ctx context.Context, opt Options, disks *diskLayer) (*tree, error) {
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
	t := &tree{
		RawFileSystem: fuse.NewDefaultRawFileSystem(),
		opt:           opt,
		shadowed:      func(name string) bool { return disks.named(name) != nil },
		staging: &stage.Area{
			Dir:   cmp.Or(opt.StagingDir, os.Getenv("TMPDIR"), "/var/tmp"),
			Limit: max(cmp.Or(opt.StagingLimit, defaultStagingLimit), 0),
		},
		users:    accounts.Users(),
		groups:   accounts.Groups(),
		root:     &node{id: fuse.FUSE_ROOT_ID, name: opt.Root, info: info, fetched: asked},
		handles:  map[uint64]*handle{},
		listings: map[uint64]*listing{},
		retrying: map[uint32]bool{},
		maxNodes: maxNodes,
		lastID:   fuse.FUSE_ROOT_ID,
	}
	if opt.StagingDir != "" {
		probe, err := t.staging.New(nil, 0)
		if err != nil {
			return nil, fmt.Errorf("%w: the staging directory must exist and be writable", err)
		}
		probe.Close()
	}
	t.numbersStrangers = (mounter().Uid == 0 || opt.NoPermissions) && accounts.AllNumbersWork()
	t.nodes = map[uint64]*node{t.root.id: t.root}
	t.inos, _ = lru.New[uint64, uint64](maxNodes) // fails only for a size below 1
	t.root.ino = t.inoOf(opt.Root, info)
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
func (t *tree) status(err error) fuse.Status {
	if errnoOf(err) == syscall.EIO {
		t.opt.Logger.Error("a request to the mount failed", "error", err)
	}
	return statusOf(err)
}

func (t *tree) StatFs(_ <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	return t.serve(in, func(u user, n *node) error {
		t.mu.Lock()
		if !n.info.IsDir() {
			n = cmp.Or(n.parent, t.root)
		}
		t.mu.Unlock()
		dir, err := t.path(n)
		if err != nil {
			dir = t.opt.Root
		}
		space, err := u.Space(t.ctx, dir)
		if space.Files == 0 {
			space.Files, space.FreeFiles = 1<<31-1, 1<<31-1 // no limit, but some installers refuse a zero
		}
		free := uint64(space.Free / blockSize)
		*out = fuse.StatfsOut{Bsize: blockSize, Frsize: blockSize, NameLen: maxName, Blocks: uint64(space.Total / blockSize),
			Bfree: free, Bavail: free, Files: uint64(space.Files), Ffree: uint64(space.FreeFiles)}
		return err
	})
}
