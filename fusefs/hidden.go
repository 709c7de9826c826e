package fusefs

import (
	"errors"
	"fmt"
	"hash/fnv"
	"math/rand/v2"
	"os"
	"path"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A hidden file is a new version that is being uploaded, or a large file that was unlinked while open. No mount shows
// it, and Hadoop's jobs skip names that start with a dot. Its name says who made it and when, so that it can be removed
// if that process dies.
const (
	hiddenPrefix = ".hdfslun-tmp-"
	hiddenFormat = hiddenPrefix + "%x-%d-%d-%x" // machine, process, time, a random number
	// hiddenLifetime is the age at which a hidden file is given up although its maker cannot be seen to be dead.
	hiddenLifetime = 24 * time.Hour
)

// machine identifies the space in which this process's ID is unique.
var machine = sync.OnceValue(func() uint64 {
	boot, err := os.ReadFile("/proc/sys/kernel/random/boot_id")
	pids, err2 := os.Readlink("/proc/self/ns/pid")
	if err != nil || err2 != nil {
		return rand.Uint64()
	}
	h := fnv.New64a()
	h.Write(append(boot, pids...))
	return h.Sum64()
})

func isHidden(name string) bool { return strings.HasPrefix(name, hiddenPrefix) }

func hiddenName() string {
	return fmt.Sprintf(hiddenFormat, machine(), os.Getpid(), time.Now().Unix(), rand.Uint64())
}

// isLeftover reports whether a name is that of a hidden file that nobody will come back for.
func isLeftover(name string) bool {
	var host, random uint64
	var pid int32
	var made int64
	if _, err := fmt.Sscanf(name, hiddenFormat, &host, &pid, &made, &random); err != nil || pid <= 0 {
		return false
	}
	if host == machine() && int(pid) == os.Getpid() {
		return false
	}
	dead := host == machine() && errors.Is(syscall.Kill(int(pid), 0), syscall.ESRCH)
	return dead || time.Since(time.Unix(made, 0)) > hiddenLifetime
}

// removeLeftover removes a file if it is a leftover, and if the user may.
func (t *paths) removeLeftover(u user, file string) bool {
	if !isLeftover(path.Base(file)) || t.checkChange(file) != nil || u.Remove(t.ctx, file) != nil {
		return false
	}
	t.opt.Logger.Info("removed a file that a crashed mount left behind", "path", file)
	return true
}

// sweep removes the leftovers in a directory.
func (t *paths) sweep(u user, dir string) {
	page, _, _ := u.List(t.ctx, dir, hiddenPrefix)
	for _, info := range page {
		t.removeLeftover(u, path.Join(dir, info.Name))
	}
}

// vacate empties a directory that looks empty, and fails for any other. Hidden files that are in use move up a level:
// their makers know them by ID. Where an ID cannot be followed, they stay and keep the directory.
func (t *paths) vacate(u user, dir string) error {
	page, _, err := u.List(t.ctx, dir, "")
	if err != nil {
		return err
	}
	for _, info := range page {
		if !isHidden(info.Name) {
			return syscall.ENOTEMPTY
		}
	}
	for _, info := range page {
		if file := path.Join(dir, info.Name); !t.removeLeftover(u, file) {
			if !u.FollowsIDs() {
				return syscall.ENOTEMPTY
			}
			if err := u.Rename(t.ctx, file, path.Join(dir, "..", info.Name)); err != nil && !isMissing(err) {
				return syscall.ENOTEMPTY
			}
		}
	}
	return nil
}
