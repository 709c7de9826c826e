package fusefs

import (
	"encoding/binary"
	"hash/fnv"
	"path"
	"slices"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

const (
	// maxNodes is how many nodes the kernel may hold before it is asked to give up idle ones.
	maxNodes = 1 << 16
	// pruneBatch is how many nodes one notice to the kernel names.
	pruneBatch = 512
	// preferredIO is what libraries take for the size of their buffers, and so also fetch for each small random read.
	preferredIO = 64 << 10
	// growingFor is the longest that the size of a file is cached while another client writes it.
	growingFor = time.Second
)

// fate says whether a node still has its name.
type fate uint8

const (
	linked   fate = iota
	unlinked      // through this mount: it lives on for its handles, as POSIX has it
	lost          // to another HDFS client: writes fail, since nobody asked for them to vanish
)

// node is an HDFS file or directory that the kernel knows. nodeTable.mu guards all but the first three fields.
type node struct {
	id     uint64 // the kernel's handle for it
	ino    uint64
	target string // of a symbolic link

	parent   *node
	name     string // the root's is its whole path
	children map[string]*node
	fate     fate
	lookups  uint64 // references that the kernel holds
	visits   []visit
	swept    bool

	info    hdfsclient.FileInfo
	fetched time.Time // when info was asked for; zero if it is known to be out of date
	changed time.Time // when this mount last changed it: what HDFS was asked before then is history
	dirty   bool      // info's size and times are the content's, which HDFS does not have yet
	growing bool      // a client had it open for writing, when HDFS was last asked that
	nextID  uint64    // the file that is about to take its place

	content  *content
	cached   version      // the kernel's page cache has nothing older
	appended [2]time.Time // when this mount last began to append, and the time before
	paged    bool         // some handle has used that cache
}

// visit is when HDFS last let a user reach a node.
type visit struct {
	uid  uint32
	when time.Time
}

// version tells apart the contents that a name has had.
type version struct {
	id          uint64
	size, mtime int64
}

func versionOf(info hdfsclient.FileInfo) version {
	return version{info.ID, info.Size, info.ModTime.UnixNano()}
}

// nodeTable is the nodes that the kernel knows. It makes no call to HDFS.
type nodeTable struct {
	*service

	mu       sync.Mutex
	root     *node
	nodes    map[uint64]*node
	lastID   uint64                     // of nodes, handles and listings
	inos     *lru.Cache[uint64, uint64] // the inode numbers of files that an overwrite gave a new HDFS ID
	revoked  time.Time                  // when a directory's permissions last changed
	retrying map[uint32]bool            // threads whose open lost a race with a rename, and will try once more
	maxNodes int
	pruning  bool
	// kernelPrunes says whether the kernel takes FUSE_NOTIFY_PRUNE.
	kernelPrunes bool
}

func newNodeTable(s *service, root *node) *nodeTable {
	t := &nodeTable{service: s, root: root, nodes: map[uint64]*node{root.id: root}, lastID: root.id, retrying: map[uint32]bool{}, maxNodes: maxNodes}
	t.inos, _ = lru.New[uint64, uint64](maxNodes) // fails only for a size below 1
	root.ino = t.inoOf(root.name, root.info)
	return t
}

func (t *nodeTable) node(id uint64) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.nodes[id]
}

func (t *nodeTable) child(dir *node, name string) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	return dir.children[name]
}

// state returns what is known of a node.
func (t *nodeTable) state(n *node) (hdfsclient.FileInfo, fate) {
	t.mu.Lock()
	defer t.mu.Unlock()
	return n.info, n.fate
}

// path returns a node's HDFS path, with further elements. It stays true while the caller holds t.names.
func (t *nodeTable) path(n *node, below ...string) (string, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	var elements []string
	for ; n != nil; n = n.parent {
		if n.fate != linked {
			return "", syscall.ESTALE // the kernel then looks the path up afresh
		}
		elements = append(elements, n.name)
	}
	slices.Reverse(elements)
	return path.Join(append(elements, below...)...), nil
}

// change records that this mount changed a node in HDFS, so that its attributes must be fetched again.
func (t *nodeTable) change(n *node, edit func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n.changed, n.fetched = time.Now(), time.Time{}
	if edit != nil {
		edit()
	}
}

// inoOf returns the inode number of the file at a path. It is the NameNode's wherever that is unique and stable.
func (t *nodeTable) inoOf(file string, info hdfsclient.FileInfo) uint64 {
	// A snapshot's files have the IDs of the live ones, and two namespaces have each other's.
	if hasElement(file, snapshotDir) || !t.opt.HDFS.FollowsIDs() {
		h := fnv.New64a()
		h.Write([]byte(file))
		if !info.IsDir() { // a router gives a mount point two IDs
			h.Write(binary.AppendUvarint([]byte{0}, info.ID))
		}
		return h.Sum64()>>3 | 1<<61
	}
	if ino, ok := t.inos.Get(info.ID); ok {
		return ino
	}
	return info.ID
}

// sighting is what HDFS told a user about a path.
type sighting struct {
	path    string
	info    hdfsclient.FileInfo
	target  string
	growing bool
	uid     uint32
	asked   time.Time
}

// observe returns the node for a sighting in dir, with one more reference for the kernel.
func (t *nodeTable) observe(dir *node, s sighting) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	name := path.Base(s.path)
	n := dir.children[name]
	if n == nil || !n.update(s.info, s.asked) {
		if n != nil {
			n.detach(lost)
		}
		t.lastID++
		n = &node{id: t.lastID, ino: t.inoOf(s.path, s.info), target: s.target, info: s.info, fetched: s.asked}
		t.nodes[n.id] = n
		n.attach(dir, name)
		if len(t.nodes) > t.maxNodes && !t.pruning {
			t.pruning = true
			go t.prune()
		}
	}
	n.growing = n.growing || s.growing // a listing does not tell, so only refresh clears it
	n.visits = append(slices.DeleteFunc(n.visits, func(v visit) bool { return v.uid == s.uid }), visit{s.uid, s.asked})
	n.lookups++
	return n
}

// update takes in what HDFS says is under the node's name, and reports whether that is still the node.
func (n *node) update(info hdfsclient.FileInfo, asked time.Time) bool {
	switch {
	case !asked.After(n.changed) || asked.Before(n.fetched) || n.nextID != 0 && info.ID == n.nextID:
		return true
	case info.ID != n.info.ID && (!info.IsDir() || !n.info.IsDir()):
		return false
	case n.dirty:
		info.Size, info.ModTime, info.AccessTime = n.info.Size, n.info.ModTime, n.info.AccessTime
	case info.ModTime.Equal(n.info.ModTime):
		info.Size = max(info.Size, n.info.Size) // the NameNode's length lags while another client writes
	}
	n.info, n.fetched = info, asked
	return true
}

func (n *node) attach(dir *node, name string) {
	if dir.children == nil {
		dir.children = map[string]*node{}
	}
	n.parent, n.name, n.fate, dir.children[name] = dir, name, linked, n
}

func (n *node) detach(why fate) {
	if n.parent != nil {
		delete(n.parent.children, n.name)
		n.parent, n.fate = nil, why
	}
}

func (t *nodeTable) forget(id, lookups uint64) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if n := t.nodes[id]; n != nil && n != t.root {
		if n.lookups -= min(lookups, n.lookups); n.lookups == 0 {
			delete(t.nodes, id)
			n.detach(lost)
		}
	}
}

// prune makes the kernel forget some idle leaves. By itself it does so only when the whole machine runs short of memory.
//
// Since Linux 6.18 it can be asked to drop the nodes that nobody uses. An older kernel must be told that a name is gone.
// That waits its turn among the directory's lookups, and suits only files: it would leave a process that works in a
// directory without a path.
func (t *nodeTable) prune() {
	type entry struct {
		dir  uint64
		name string
	}
	var names []entry
	var ids []uint64
	t.mu.Lock()
	for _, n := range t.nodes {
		if len(names)+len(ids) > len(t.nodes)-t.maxNodes*7/8 {
			break
		}
		switch {
		case n.parent == nil || n.content != nil || len(n.children) > 0:
		case t.kernelPrunes:
			ids = append(ids, n.id)
		case !n.info.IsDir():
			names = append(names, entry{n.parent.id, n.name})
		}
	}
	t.mu.Unlock()
	for _, e := range names {
		t.server.EntryNotify(e.dir, e.name)
	}
	for batch := range slices.Chunk(ids, pruneBatch) {
		t.server.PruneNotify(batch)
	}
	time.Sleep(100 * time.Millisecond) // for the kernel's answers
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.pruning = len(names)+len(ids) > 0 && len(t.nodes) > t.maxNodes && !t.stopped.Load(); t.pruning {
		go t.prune()
	}
}

// describe fills in the kernel's view of a node, and returns how long that may be cached.
func (t *tree) describe(n *node, out *fuse.Attr) time.Duration {
	t.mu.Lock()
	info, named, valid := n.info, n.fate == linked, t.validFor(n)
	if n.dirty {
		valid = 0
	}
	t.mu.Unlock()

	*out = fuse.Attr{Ino: n.ino, Size: uint64(info.Size), Mode: fileType(info) | unixMode(info.Mode),
		Owner: t.localOwner(info), Blksize: preferredIO}
	if info.IsDir() {
		out.Size = blockSize
	} else if n.target != "" {
		out.Size, out.Mode = uint64(len(n.target)), syscall.S_IFLNK|0o777
	}
	if n == t.root && t.opt.rootAlone() {
		out.Uid, out.Mode = mounter().Uid, out.Mode&^0o077
	}
	if named {
		out.Nlink = 1 // for a directory, the custom for "subdirectories not counted"
	}
	out.Blocks = (out.Size + 511) / 512
	if info.AccessTime.Unix() <= 0 {
		info.AccessTime = info.ModTime
	}
	out.SetTimes(&info.AccessTime, &info.ModTime, &info.ModTime)
	return valid
}

// validFor returns how much longer a node's attributes count as current. The caller holds t.mu.
func (t *nodeTable) validFor(n *node) time.Duration {
	limit := t.opt.AttrTimeout
	if n.growing {
		limit = min(limit, growingFor)
	}
	return max(limit-time.Since(n.fetched), 0)
}

// entry fills in the answer to a lookup.
func (t *tree) entry(n *node, out *fuse.EntryOut) {
	out.NodeId = n.id
	out.SetAttrTimeout(t.describe(n, &out.Attr))
	// The kernel's cache of names is one for all users. With several, it must ask each time, and recall answers.
	if !t.opt.AllowOther {
		out.SetEntryTimeout(t.opt.EntryTimeout)
	}
}

// recall returns a child, with one more reference for the kernel, if HDFS has lately shown it to this very user.
func (t *nodeTable) recall(dir *node, name string, caller fuse.Caller) *node {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := dir.children[name]
	recent := func(v visit) bool {
		return v.uid == caller.Uid && v.when.After(t.revoked) && time.Since(v.when) < t.opt.EntryTimeout
	}
	if !t.opt.AllowOther || t.retrying[caller.Pid] || n == nil || t.validFor(n) == 0 || !slices.ContainsFunc(n.visits, recent) {
		return nil
	}
	n.lookups++
	return n
}
