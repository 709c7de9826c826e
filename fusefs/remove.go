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

// lockToRemove takes t.names and the content of the file that is about to lose a name. If the file is open it is
// preserved first; the content is returned if that could not be done.
func (t *tree) lockToRemove(u user, dir *node, name string, limit int64) (needed *content, unlock func()) {
	n := t.child(dir, name)
	if n == nil {
		t.names.Lock()
		return nil, t.names.Unlock
	}
	c := t.lock(n)
	if t.names.Lock(); c.shared() { // asked only now, when no lookup can be about to pin it
		t.names.Unlock()
		if !c.preserve(u, limit) {
			needed = c
		}
		t.names.Lock()
	}
	return needed, func() {
		t.names.Unlock()
		c.unlock()
	}
}

// pathToRemove returns the path of a name that may be taken away.
func (t *tree) pathToRemove(dir *node, name string) (string, error) {
	file, err := t.pathToChange(dir, name)
	if err != nil {
		return "", err
	}
	return file, t.checkProtected(file)
}

// removed records that a name is gone.
func (t *tree) removed(dir *node, name string) {
	t.change(dir, func() {
		if n := dir.children[name]; n != nil {
			n.detach(unlinked)
		}
	})
}

func (t *tree) Unlink(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return t.serve(in, func(u user, dir *node) error {
		needed, unlock := t.lockToRemove(u, dir, name, copyOnUnlink)
		defer unlock()
		file, err := t.pathToRemove(dir, name)
		if err != nil {
			return err
		}
		bin, err := t.trashFor(u, file)
		switch {
		case err != nil:
		case bin != nil:
			err = bin.take(t.ctx, file)
		case needed != nil:
			err = needed.hide(u, file)
		default:
			err = u.Remove(t.ctx, file)
		}
		if err == nil {
			t.removed(dir, name)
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

func (t *tree) Rmdir(_ <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return t.serve(in, func(u user, dir *node) error {
		t.names.Lock()
		defer t.names.Unlock()
		file, err := t.pathToRemove(dir, name)
		if err != nil {
			return err
		}
		bin, err := t.trashFor(u, file)
		if err != nil {
			return err
		}
		if bin != nil {
			// The files that were in it have made its likeness in the trash already, unless there were none.
			if err = t.vacate(u, file); err == nil {
				_, err = bin.likeness(t.ctx, file)
			}
			if err != nil {
				return err
			}
		}
		if err := t.whenVacated(u, file, func() error { return u.Remove(t.ctx, file) }); err != nil {
			return err
		}
		t.removed(dir, name)
		return nil
	})
}

// whenVacated makes a call that needs an empty directory, if need be once more without its hidden files.
func (t *tree) whenVacated(u user, dir string, call func() error) error {
	err := call()
	if errors.Is(err, syscall.ENOTEMPTY) && t.vacate(u, dir) == nil {
		return call()
	}
	return err
}

func (t *tree) Rename(_ <-chan struct{}, in *fuse.RenameIn, oldName, newName string) fuse.Status {
	if in.Flags&^unix.RENAME_NOREPLACE != 0 {
		return fuse.EINVAL
	}
	return t.serve(&in.InHeader, func(u user, oldDir *node) error {
		newDir, n := t.node(in.Newdir), t.child(oldDir, oldName)
		if newDir == nil || n == nil {
			return syscall.ESTALE
		}
		if info, _ := t.state(n); info.IsDir() {
			if err := t.onPath(n, func(dir string) error { return t.checkHoldsNoStore(u, dir) }); err != nil {
				return err
			}
		}
		_, unlock := t.lockToRemove(u, newDir, newName, copyOnReplace)
		defer unlock()
		move := (*hdfsclient.Client).Replace
		if in.Flags != 0 {
			move = (*hdfsclient.Client).Rename
		}
		from, err := t.pathToRemove(oldDir, oldName)
		if err != nil {
			return err
		}
		to, err := t.pathToRemove(newDir, newName)
		if err != nil {
			return err
		}
		if err := t.whenVacated(u, to, func() error { return move(u.Client, t.ctx, from, to) }); err != nil {
			return err
		}
		t.removed(newDir, newName)
		t.change(oldDir, func() {
			n.detach(linked)
			n.attach(newDir, newName)
			n.visits, n.changed = nil, time.Now()
		})
		return nil
	})
}
