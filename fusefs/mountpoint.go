package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"

	"github.com/moby/sys/mountinfo"
	"golang.org/x/sys/unix"
)

const fusermount = "fusermount3"

// Prepare checks that dir can be mounted on, and clears a mount that a killed process left there.
// Mount does the same; Prepare is for failing early.
func Prepare(dir string) error {
	_, err := prepare(dir)
	return err
}

// prepare returns the kernel's name for dir.
func prepare(dir string) (string, error) {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return "", err
	}
	if resolved, err := filepath.EvalSymlinks(dir); err == nil {
		dir = resolved
	} else if parent, err := filepath.EvalSymlinks(filepath.Dir(dir)); err == nil {
		dir = filepath.Join(parent, filepath.Base(dir)) // a dead mount cannot be examined
	}
	if entry := mountAt(dir); entry != nil {
		if err := unix.Statfs(dir, new(unix.Statfs_t)); !errors.Is(err, unix.ENOTCONN) {
			return "", fmt.Errorf("%s is mounted already, from %s: unmount it, or choose another directory", dir, entry.Source)
		}
		if err := detach(dir); err != nil {
			return "", err
		}
	}
	switch info, err := os.Stat(dir); {
	case errors.Is(err, fs.ErrNotExist):
		return "", fmt.Errorf("mount point %s: %w: make the directory first", dir, fs.ErrNotExist)
	case err != nil:
		return "", fmt.Errorf("mount point: %w", err)
	case !info.IsDir():
		return "", fmt.Errorf("mount point %s is not a directory: name an empty directory", dir)
	}
	return dir, nil
}

// mountAt returns the topmost mount on dir if it is one of ours.
func mountAt(dir string) *mountinfo.Info {
	entries, _ := mountinfo.GetMounts(func(m *mountinfo.Info) (skip, stop bool) { return m.Mountpoint != dir, false })
	if n := len(entries); n > 0 && entries[n-1].FSType == "fuse."+fsType {
		return entries[n-1]
	}
	return nil
}

// detach takes the mount off dir. Done by root, that also fails the files that are open in it, so that no
// close can wait for a server that is ending.
func detach(dir string) error {
	if unix.Unmount(dir, unix.MNT_FORCE|unix.MNT_DETACH) == nil {
		return nil
	}
	if out, err := exec.Command(fusermount, "-u", "-z", "--", dir).CombinedOutput(); err != nil {
		return fmt.Errorf("unmount %s: %w: %s", dir, err, bytes.TrimSpace(out))
	}
	return nil
}

// widenReadAhead lets the kernel fill its page cache by several whole requests at once, not by 128 KiB. It reports
// whether it could: only root may.
func widenReadAhead(m *mountinfo.Info) bool {
	setting := fmt.Sprintf("/sys/class/bdi/%d:%d/read_ahead_kb", m.Major, m.Minor)
	return os.WriteFile(setting, []byte(strconv.Itoa(4*maxRequest>>10)), 0) == nil
}
