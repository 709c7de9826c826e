package hdfsclient

import (
	"context"
	"errors"
	"io/fs"
	"path"
	"strconv"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// FileInfo describes a file or a directory.
type FileInfo struct {
	Name                string      // the last element
	ID                  uint64      // the inode number: kept by a rename, and never used again
	Size                int64       // lags while the file is open for writing; Reader.Size does not
	Mode                fs.FileMode // permissions, ModeDir, ModeSticky, and ModeSymlink for one of HDFS's own
	Owner, Group        string
	ModTime, AccessTime time.Time
	Replication         int
	BlockSize           int64
	Children            int // of a directory
	StoragePolicy       int // 0 for none
	HasACL              bool
	ErasureCoded        bool
}

// IsDir reports whether it is a directory.
func (fi FileInfo) IsDir() bool { return fi.Mode.IsDir() }

const (
	stickyBit = 0o1000
	aclBit    = 1 << 12 // how NameNodes before 3.0 flag an ACL
)

func infoOf(name string, s *wire.FileStatus) FileInfo {
	mode := fs.FileMode(s.Permission.Bits).Perm()
	if s.Permission.Bits&stickyBit != 0 {
		mode |= fs.ModeSticky
	}
	switch s.Type {
	case wire.TypeDir:
		mode |= fs.ModeDir
	case wire.TypeSymlink:
		mode |= fs.ModeSymlink
	}
	return FileInfo{
		Name: name, ID: s.ID, Size: s.Length, Mode: mode, Owner: s.Owner, Group: s.Group,
		ModTime: time.UnixMilli(s.ModTime), AccessTime: time.UnixMilli(s.AccessTime),
		Replication: s.Replication, BlockSize: s.BlockSize, Children: max(0, int(s.Children)), StoragePolicy: s.StoragePolicy,
		HasACL:       s.Flags&wire.FlagHasACL != 0 || s.Permission.Bits&aclBit != 0,
		ErasureCoded: s.Erasure != nil,
	}
}

func permissionOf(mode fs.FileMode) wire.Permission {
	if mode&fs.ModeSticky != 0 {
		return wire.Permission{Bits: uint32(mode.Perm()) | stickyBit}
	}
	return wire.Permission{Bits: uint32(mode.Perm())}
}

// PathOf returns a path that names the file or directory with that ID, wherever it is moved.
func PathOf(id uint64) string { return "/.reserved/.inodes/" + strconv.FormatUint(id, 10) }

// Stat describes a path.
func (c *Client) Stat(ctx context.Context, name string) (info FileInfo, err error) {
	err = on("stat", name, func() (err error) {
		info, err = c.stat(ctx, name)
		return err
	})
	return info, err
}

func (c *Client) stat(ctx context.Context, name string) (FileInfo, error) {
	var resp wire.StatusResponse
	if err := c.ask(ctx, "getFileInfo", &wire.Name{Name: name}, &resp); err != nil {
		return FileInfo{}, err
	}
	if resp.Status == nil {
		return FileInfo{}, syscall.ENOENT
	}
	return infoOf(path.Base(name), resp.Status), nil
}

// List returns a page of a directory's entries: those whose names sort bytewise after the given one.
func (c *Client) List(ctx context.Context, dir, after string) (page []FileInfo, more bool, err error) {
	var resp wire.ListingResponse
	err = on("list", dir, func() error {
		err := c.ask(ctx, "getListing", &wire.ListingRequest{Path: dir, After: after}, &resp)
		switch {
		case err != nil:
			return err
		case resp.Listing == nil:
			return syscall.ENOENT
		case len(resp.Listing.Entries) == 1 && resp.Listing.Entries[0].Name == "": // a file lists itself
			return syscall.ENOTDIR
		}
		return nil
	})
	if err != nil {
		return nil, false, err
	}
	page = make([]FileInfo, len(resp.Listing.Entries))
	for i := range page {
		page[i] = infoOf(resp.Listing.Entries[i].Name, &resp.Listing.Entries[i])
	}
	return page, resp.Listing.Remaining > 0 && len(page) > 0, nil
}

// update makes a journalled call that answers nothing.
func (c *Client) update(ctx context.Context, op, path, method string, req any) error {
	return on(op, path, func() error { return c.change(ctx, method, req, nil) })
}

// Mkdir makes one directory, with no umask. HDFS has no exclusive mkdir: one that exists is no error.
func (c *Client) Mkdir(ctx context.Context, path string, mode fs.FileMode) error {
	return c.update(ctx, "mkdir", path, "mkdirs", &wire.MkdirsRequest{Path: path, Permission: permissionOf(mode)})
}

// MkdirAll makes a directory and those above it.
func (c *Client) MkdirAll(ctx context.Context, path string, mode fs.FileMode) error {
	return c.update(ctx, "mkdir", path, "mkdirs", &wire.MkdirsRequest{Path: path, Permission: permissionOf(mode), Parents: true})
}

// Rename moves a file or a directory atomically, or fails with EEXIST if the new name is taken.
func (c *Client) Rename(ctx context.Context, from, to string) error {
	return on("rename", from, func() error {
		err := c.rename(ctx, from, to, false)
		if errors.Is(err, syscall.EISDIR) { // HDFS looks at the two types first
			return syscall.EEXIST
		}
		return err
	})
}

// Replace is rename(2): it atomically takes the place of a file, or of an empty directory.
func (c *Client) Replace(ctx context.Context, from, to string) error {
	return on("rename", from, func() error {
		err := c.rename(ctx, from, to, true)
		if errors.Is(err, syscall.EEXIST) { // the two are one
			return nil
		}
		if errors.Is(err, syscall.EISDIR) {
			if source, statErr := c.stat(ctx, from); statErr == nil && source.IsDir() {
				return syscall.ENOTDIR
			}
		}
		return err
	})
}

func (c *Client) rename(ctx context.Context, from, to string, overwrite bool) error {
	if !validPath(to) {
		return syscall.EINVAL
	}
	return c.change(ctx, "rename2", &wire.RenameRequest{From: from, To: to, Overwrite: overwrite}, nil)
}

// Remove deletes a file or an empty directory.
func (c *Client) Remove(ctx context.Context, path string) error { return c.remove(ctx, path, false) }

// RemoveAll deletes a path with all that is under it. One that is not there is no error.
func (c *Client) RemoveAll(ctx context.Context, path string) error {
	if err := c.remove(ctx, path, true); !errors.Is(err, syscall.ENOENT) {
		return err
	}
	return nil
}

func (c *Client) remove(ctx context.Context, path string, recursive bool) error {
	return on("remove", path, func() error {
		if path == "/" {
			return syscall.EBUSY
		}
		return c.changeOr(ctx, "delete", &wire.DeleteRequest{Path: path, Recursive: recursive}, syscall.ENOENT)
	})
}

// changeOr makes a journalled call that may answer no, which means the given error.
func (c *Client) changeOr(ctx context.Context, method string, req any, no error) error {
	var result wire.Result
	if err := c.change(ctx, method, req, &result); err != nil || result.OK {
		return err
	}
	return no
}

// Chmod sets the permissions and the sticky bit.
func (c *Client) Chmod(ctx context.Context, path string, mode fs.FileMode) error {
	return c.update(ctx, "chmod", path, "setPermission", &wire.PermissionRequest{Path: path, Permission: permissionOf(mode)})
}

// Chown sets the owner and the group. An empty one is kept.
func (c *Client) Chown(ctx context.Context, path, owner, group string) error {
	return c.update(ctx, "chown", path, "setOwner", &wire.OwnerRequest{Path: path, Owner: owner, Group: group})
}

// Chtimes sets the times, to the millisecond. A zero time is kept.
func (c *Client) Chtimes(ctx context.Context, path string, atime, mtime time.Time) error {
	millis := func(t time.Time) int64 {
		if t.IsZero() {
			return -1
		}
		return max(0, t.UnixMilli()) // HDFS ignores a time before 1970
	}
	return c.update(ctx, "set the times of", path, "setTimes", &wire.TimesRequest{Path: path, ModTime: millis(mtime), AccessTime: millis(atime)})
}

// SetReplication sets how many replicas a file is to have.
func (c *Client) SetReplication(ctx context.Context, path string, n int) error {
	return on("set the replication of", path, func() error {
		if n < 1 || n > maxReplication {
			return syscall.EINVAL
		}
		return c.changeOr(ctx, "setReplication", &wire.PathNumber{Path: path, Value: n}, syscall.EINVAL)
	})
}

// SetStoragePolicy sets the policy that FileInfo.StoragePolicy names by that number.
func (c *Client) SetStoragePolicy(ctx context.Context, path string, id int) error {
	return on("set the storage policy of", path, func() error {
		if id == 0 {
			return c.change(ctx, "unsetStoragePolicy", &wire.Name{Name: path}, nil)
		}
		var known wire.PoliciesResponse
		if err := c.ask(ctx, "getStoragePolicies", &wire.Empty{}, &known); err != nil {
			return err
		}
		for _, policy := range known.Policies {
			if policy.ID == id {
				return c.change(ctx, "setStoragePolicy", &wire.PolicyRequest{Path: path, Policy: policy.Name}, nil)
			}
		}
		return syscall.EINVAL
	})
}

// Access checks the bits 4 (read), 2 (write) and 1 (search) for this user, ACLs included.
func (c *Client) Access(ctx context.Context, path string, rwx uint32) error {
	return on("access", path, func() error {
		return c.ask(ctx, "checkAccess", &wire.PathNumber{Path: path, Value: int(rwx & 7)}, nil)
	})
}

// Truncate shortens a closed file, and waits until it can be opened again. Inside a block that takes a heartbeat
// of the DataNodes.
func (c *Client) Truncate(ctx context.Context, path string, size int64) error {
	return on("truncate", path, func() error {
		var result wire.Result
		if err := c.change(ctx, "truncate", &wire.TruncateRequest{Path: path, Size: size, Client: newLeaseName()}, &result); err != nil || result.OK {
			return err
		}
		return c.awaitClosed(ctx, path, false)
	})
}
