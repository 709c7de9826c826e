package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// nobody stands for the HDFS users and groups that this machine does not know, where no program could pass it on.
const nobody = 65534

// user is a local user, and the client that acts for them.
type user struct {
	*hdfsclient.Client
	uid uint32
}

// as returns who a caller is in HDFS. The mount's own credentials serve only the user who mounted it.
func (t *tree) as(uid uint32) (user, error) {
	if t.stopped.Load() {
		return user{}, errStopped
	}
	if uid == mounter().Uid || uid == 0 && t.opt.rootAlone() {
		return user{t.opt.HDFS, mounter().Uid}, nil
	} else if !t.opt.AllowOther {
		return user{}, syscall.EACCES
	}
	client, err := t.opt.HDFS.As(t.users.Name(uid), uid)
	return user{client, uid}, err
}

// localOwner translates a file's owner and group.
func (t *tree) localOwner(info hdfsclient.FileInfo) fuse.Owner {
	owner := fuse.Owner{Uid: nobody, Gid: nobody}
	uid, known := t.users.ID(info.Owner)
	if info.Owner == t.opt.HDFS.User() && (!known || !t.opt.AllowOther) {
		owner.Uid = mounter().Uid
	} else if known {
		owner.Uid = uid
	} else if t.numbersStrangers {
		owner.Uid = t.users.Stranger(info.Owner)
	}
	if gid, known := t.groups.ID(info.Group); known {
		owner.Gid = gid
	} else if t.numbersStrangers {
		owner.Gid = t.groups.Stranger(info.Group)
	}
	return owner
}

// hdfsUser is the reverse, for a user.
func (t *tree) hdfsUser(uid uint32) string {
	if uid == mounter().Uid {
		return t.opt.HDFS.User()
	}
	return t.users.Name(uid)
}

// asOwner runs a call for which HDFS wants write permission and POSIX does not: an owner's setting the times of a
// read-only file, or writing on through a handle that was opened before the mode took effect.
func (t *tree) asOwner(u user, file string, call func() error) error {
	refusal := call()
	if !errors.Is(refusal, syscall.EACCES) {
		return refusal
	}
	info, err := u.Stat(t.ctx, file)
	if err != nil || info.Owner != u.User() || u.Chmod(t.ctx, file, info.Mode&modeBits|0o600) != nil {
		return refusal
	}
	return errors.Join(call(), u.Chmod(t.ctx, file, info.Mode&modeBits))
}
