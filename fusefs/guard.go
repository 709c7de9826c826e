package fusefs

import (
	"path"
	"slices"
	"strings"
	"syscall"
	"unicode/utf8"
)

const (
	// storeDir holds the files of a store's LUNs.
	storeDir = ".hdfslun"
	// snapshotDir is where HDFS shows a directory's snapshots.
	snapshotDir = ".snapshot"
	// reservedDir is where HDFS offers every file under a second name, which the checks here would not know.
	reservedDir = "/.reserved"
	// storeSearchLimit bounds the listings that the rename of one directory may cost.
	storeSearchLimit = 100
)

func hasElement(file, name string) bool { return strings.Contains(file+"/", "/"+name+"/") }

// checkName refuses a path that HDFS cannot hold, or whose last element the mount keeps for itself.
func checkName(file string) error {
	name := path.Base(file)
	switch {
	case len(name) > maxName:
		return syscall.ENAMETOOLONG
	case strings.Contains(name, ":"), !utf8.ValidString(name), isHidden(name), file == reservedDir:
		return syscall.EINVAL
	}
	return nil
}

// checkChange refuses a path at which nothing may be made or changed.
func (t *paths) checkChange(file string) error {
	switch {
	case t.opt.ReadOnly, hasElement(file, snapshotDir):
		return syscall.EROFS
	case hasElement(file, storeDir):
		return syscall.EPERM
	}
	return nil
}

// checkNode is checkChange for a node. One that was unlinked is its handles' own affair.
func (t *paths) checkNode(n *node) error {
	if _, fate := t.state(n); fate == unlinked {
		return nil
	}
	file, err := t.path(n)
	if err != nil {
		return err
	}
	return t.checkChange(file)
}

// pathToChange returns the path of a name that is about to be made or taken away.
func (t *paths) pathToChange(dir *node, name string) (string, error) {
	file, err := t.path(dir, name)
	if err != nil {
		return "", err
	}
	if err := checkName(file); err != nil {
		return "", err
	}
	return file, t.checkChange(file)
}

// checkProtected refuses to take away a protected path, whether it was given from HDFS's root or from the mount's.
func (t *paths) checkProtected(file string) error {
	if slices.ContainsFunc(t.opt.Protected, func(p string) bool {
		return path.Clean(p) == file || path.Join(t.opt.Root, p) == file
	}) {
		return syscall.EACCES
	}
	return nil
}

// checkHoldsNoStore refuses to move a directory from under the LUNs in it. It looks at the nearest directories first.
func (t *paths) checkHoldsNoStore(u user, top string) error {
	if _, err := u.Stat(t.ctx, path.Join(top, storeDir)); err == nil {
		return syscall.EPERM
	}
	queue := []string{top}
	for i := 0; i < len(queue); i++ {
		page, _, err := u.List(t.ctx, queue[i], "")
		if errnoOf(err) == syscall.EIO {
			return err
		}
		for _, info := range page {
			if info.Name == storeDir {
				return syscall.EPERM
			}
			if info.IsDir() && info.Children > 0 && len(queue) < storeSearchLimit {
				queue = append(queue, path.Join(queue[i], info.Name))
			}
		}
	}
	return nil
}
