package doctor

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"os/user"
	"path"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/gateway/backend"
	"github.com/hdfslun/hdfslun/nasstore"
)

const readWriteSearch = 0o7

func (r *Report) examineDirectories(ctx context.Context, store backend.Options) {
	for root := range strings.SplitSeq(store.Location, ",") {
		dir, permission := writableLocalDir(root, "--store")
		if dir != root && permission.Verdict == OK && backend.KindOf(store.Location) == backend.Array {
			permission = failure("the member %s does not exist", root).cure("mount it")
		}
		if doubt, cure := nasstore.FencingDoubt(dir); doubt != "" {
			r.add("file system", warning("%s", doubt).cure("%s", cure))
		}
		if r.add("permissions", permission) && r.add("space", localRoom(dir)) {
			r.add("sync", localSyncs(ctx, dir))
		}
	}
}

// nearest returns the first of name and the directories above it that exists.
func nearest(name string, stat func(string) (isDir bool, err error)) (found string, isDir bool, err error) {
	for ; ; name = path.Dir(name) {
		isDir, err = stat(name)
		if missing := errors.Is(err, fs.ErrNotExist) || errors.Is(err, unix.ENOTDIR); !missing || name == path.Dir(name) {
			return name, isDir, err
		}
	}
}

func mayWrite(user, root, existing string) Finding {
	if existing != root {
		return ok("%s does not exist yet, and %s may make it", root, user)
	}
	return ok("%s may write in %s", user, root)
}

// writableLocalDir is writableDir for this machine. Root came from flag.
func writableLocalDir(root, flag string) (string, Finding) {
	dir, isDir, err := nearest(root, func(name string) (bool, error) {
		info, err := os.Stat(name)
		return err == nil && info.IsDir(), err
	})
	if err == nil && !isDir {
		return dir, failure("%s is a file", dir).cure("name a directory in %s", flag)
	}
	if err == nil {
		err = unix.Access(dir, readWriteSearch)
	}
	name := strconv.Itoa(os.Getuid())
	if current, err := user.Current(); err == nil {
		name = current.Username
	}
	if err != nil {
		return dir, failure("%s cannot write in %s: %v", name, dir, err).cure("run `sudo install -d -o %s %s`, or give another %s", name, root, flag)
	}
	return dir, mayWrite(name, root, dir)
}

func localRoom(dir string) Finding {
	var volume unix.Statfs_t
	if err := unix.Statfs(dir, &volume); err != nil {
		return failure("%s: %v", dir, err).cure("see that its file system is mounted and well")
	}
	room := judgeRoom(int64(volume.Bavail)*volume.Bsize, "in "+dir, "free space on that file system")
	if room.Verdict != Failure && volume.Type == unix.TMPFS_MAGIC {
		return warning("%s is in memory, and a reboot empties it", dir).cure("choose a directory on a disk")
	}
	return room
}

func localSyncs(ctx context.Context, dir string) Finding {
	file, err := os.OpenFile(path.Join(dir, scratchName()), os.O_RDWR|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return cannotWrite(dir, err)
	}
	defer os.Remove(file.Name())
	defer file.Close()
	return timeSyncs(ctx, scratch{
		appendAndSync: func(p []byte) error {
			if _, err := file.Write(p); err != nil {
				return err
			}
			return file.Sync()
		},
		readBack: func(p []byte) error {
			_, err := file.ReadAt(p, 0)
			return err
		},
	}, dir)
}
