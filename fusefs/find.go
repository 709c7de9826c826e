package fusefs

import (
	"path"
	"sync"
	"syscall"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// paths makes calls to HDFS by the paths of nodes, and refuses those that the mount must not make.
type paths struct {
	*nodeTable
	names sync.RWMutex // shared while a call uses a path, and exclusive while one changes what paths mean
}

// onFile makes a call on a node's very file, never on another that has taken its name. Where HDFS can find a file by
// its ID, that holds even after another client has moved it.
func (t *paths) onFile(u user, n *node, call func(file string) error) error {
	info, _ := t.state(n)
	if u.FollowsIDs() {
		return call(hdfsclient.PathOf(info.ID))
	}
	return t.onPath(n, func(name string) error {
		file, err := u.Find(t.ctx, name, info.ID)
		if err != nil {
			return err
		}
		return call(file)
	})
}

// trail is the way to a hidden file, which has no node.
type trail struct {
	id   uint64
	path string // where it was put
	dir  *node  // the directory of that
}

// trailTo needs t.names.
func (t *nodeTable) trailTo(file string, id uint64, beside *node) trail {
	t.mu.Lock()
	defer t.mu.Unlock()
	return trail{id, file, beside.parent}
}

// name returns the file's path, as far as this mount knows it.
func (t *nodeTable) name(to trail) string {
	if to.dir != nil {
		if moved, err := t.path(to.dir, path.Base(to.path)); err == nil {
			return moved
		}
	}
	return to.path
}

func (t *paths) follow(u user, to trail) (string, error) { return u.Find(t.ctx, t.name(to), to.id) }

// removeAt removes a file that is of no further use.
func (t *paths) removeAt(u user, to trail) {
	file, err := t.follow(u, to)
	if err == nil {
		err = u.Remove(t.ctx, file)
	}
	if err != nil && !isMissing(err) {
		t.opt.Logger.Warn("a temporary file stays in HDFS for now", "error", err)
	}
}

// sameFile checks what was opened by a path from onFile, in case another client was quicker.
func sameFile(opened hdfsclient.FileInfo, id uint64) error {
	if opened.ID != id {
		return syscall.ESTALE
	}
	return nil
}
