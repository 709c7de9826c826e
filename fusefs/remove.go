package fusefs

import (
	"errors"
	"path"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// HDFS frees a file's blocks as soon as it has no name, so one that is still open is first copied to the staging area.
const (
	// copyOnUnlink is the size up to which an unlink does that. A larger file gets a hidden name.
	copyOnUnlink = 8 << 20
	// copyOnReplace is the same for a file that is renamed over. It cannot be moved aside first, for a crash would
	// leave the name with neither version; so the handles of a larger one go stale.
	copyOnReplace = 1 << 30
)

// lockToRemove takes r.names and the content of the file that is about to lose a name. If the file is open it is
// preserved first; the content is returned if that could not be done.
func (r nameRequests) lockToRemove(u user, dir *node, name string, limit int64) (needed *content, unlock func()) {
	n := r.child(dir, name)
	if n == nil {
		r.names.Lock()
		return nil, r.names.Unlock
	}
	c := r.lock(n)
	if r.names.Lock(); c.shared() { // asked only now, when no lookup can be about to pin it
		r.names.Unlock()
		if !c.preserve(u, limit) {
			needed = c
		}
		r.names.Lock()
	}
	return needed, func() {
		r.names.Unlock()
		c.unlock()
	}
}

// pathToRemove returns the path of a name that may be taken away.
func (t *paths) pathToRemove(dir *node, name string) (string, error) {
	file, err := t.pathToChange(dir, name)
	if err != nil {
		return "", err
	}
	return file, t.checkProtected(file)
}

// removed records that a name is gone.
func (r nameRequests) removed(dir *node, name string) {
	r.change(dir, func() {
		if n := dir.children[name]; n != nil {
			n.detach(unlinked)
		}
	})
}

func (r nameRequests) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return r.serve(in, func(u user, dir *node) error {
		needed, unlock := r.lockToRemove(u, dir, name, copyOnUnlink)
		defer unlock()
		file, err := r.pathToRemove(dir, name)
		if err != nil {
			return err
		}
		bin, err := r.trashFor(u, file)
		switch {
		case err != nil:
		case bin != nil:
			err = bin.take(r.ctx, file)
		case needed != nil:
			err = needed.hide(u, file)
		default:
			err = u.Remove(r.ctx, file)
		}
		if err == nil {
			r.removed(dir, name)
		}
		return err
	})
}

// preserve lets the handles of a file outlive its name. It reports false if they still need the stored file.
func (c *content) preserve(u user, limit int64) bool {
	info, _ := c.tree.state(c.node)
	if info.IsDir() || c.node.target != "" {
		return true
	}
	if c.stream != nil && c.settle() != nil {
		return true // its handles have failed
	}
	for h := range c.handles {
		u = h.user // who may have rights to the file that the remover lacks
	}
	if c.stage == nil && c.startStage(u, true) != nil {
		return false
	}
	return c.stage.Size() <= limit && c.stage.Absorb(c.tree.ctx) == nil
}

// hide gives the file a hidden name until its last handle is closed.
func (c *content) hide(u user, file string) error {
	hidden := path.Join(path.Dir(file), hiddenName())
	if err := u.Rename(c.tree.ctx, file, hidden); err != nil {
		return err
	}
	c.hiddenBy, c.hidden = &u, c.tree.trailTo(hidden, c.id(), c.node)
	return nil
}

func (r nameRequests) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return r.serve(in, func(u user, dir *node) error {
		r.names.Lock()
		defer r.names.Unlock()
		file, err := r.pathToRemove(dir, name)
		if err != nil {
			return err
		}
		bin, err := r.trashFor(u, file)
		if err != nil {
			return err
		}
		if bin != nil {
			// The files that were in it have made its likeness in the trash already, unless there were none.
			if err = r.vacate(u, file); err == nil {
				_, err = bin.likeness(r.ctx, file)
			}
			if err != nil {
				return err
			}
		}
		if err := r.whenVacated(u, file, func() error { return u.Remove(r.ctx, file) }); err != nil {
			return err
		}
		r.removed(dir, name)
		return nil
	})
}

// whenVacated makes a call that needs an empty directory, if need be once more without its hidden files.
func (t *paths) whenVacated(u user, dir string, call func() error) error {
	err := call()
	if errors.Is(err, syscall.ENOTEMPTY) && t.vacate(u, dir) == nil {
		return call()
	}
	return err
}

func (r nameRequests) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if in.Flags&^unix.RENAME_NOREPLACE != 0 {
		return fuse.EINVAL
	}
	return r.serve(&in.InHeader, func(u user, oldDir *node) error {
		newDir, n := r.node(in.Newdir), r.child(oldDir, oldName)
		if newDir == nil || n == nil {
			return syscall.ESTALE
		}
		if info, _ := r.state(n); info.IsDir() {
			if err := r.onPath(n, func(dir string) error { return r.checkHoldsNoStore(u, dir) }); err != nil {
				return err
			}
		}
		_, unlock := r.lockToRemove(u, newDir, newName, copyOnReplace)
		defer unlock()
		move := (*hdfsclient.Client).Replace
		if in.Flags != 0 {
			move = (*hdfsclient.Client).Rename
		}
		from, err := r.pathToRemove(oldDir, oldName)
		if err != nil {
			return err
		}
		to, err := r.pathToRemove(newDir, newName)
		if err != nil {
			return err
		}
		if err := r.whenVacated(u, to, func() error { return move(u.Client, r.ctx, from, to) }); err != nil {
			return err
		}
		r.removed(newDir, newName)
		r.change(oldDir, func() {
			n.detach(linked)
			n.attach(newDir, newName)
			n.visits, n.changed = nil, time.Now()
		})
		return nil
	})
}
