package fusefs

import (
	"errors"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/fusefs/internal/accounts"
	"github.com/hdfslun/hdfslun/hdfsclient"
)

// nobody stands for the HDFS users and groups that this machine does not know, where no program could pass it on.
const nobody = 65534

// user is a local user, and the client that acts for them.
type user struct {
	*hdfsclient.Client
	uid uint32
}

// people translates between this machine's users and those of HDFS.
type people struct {
	*service
	users, groups *accounts.Table
	// numbersStrangers gives each owner without a local account a number, so that a program which copies owners by
	// their numbers keeps them. That matters only where the kernel lets someone give a file away.
	numbersStrangers bool
}

func newPeople(s *service) *people {
	return &people{s, accounts.Users(), accounts.Groups(), (mounter().Uid == 0 || s.opt.NoPermissions) && accounts.AllNumbersWork()}
}

// as returns who a caller is in HDFS. The mount's own credentials serve only the user who mounted it.
func (p *people) as(uid uint32) (user, error) {
	if p.stopped.Load() {
		return user{}, errStopped
	}
	if uid == mounter().Uid || uid == 0 && p.opt.rootAlone() {
		return user{p.opt.HDFS, mounter().Uid}, nil
	} else if !p.opt.AllowOther {
		return user{}, syscall.EACCES
	}
	client, err := p.opt.HDFS.As(p.users.Name(uid), uid)
	return user{client, uid}, err
}

// localOwner translates a file's owner and group.
func (p *people) localOwner(info hdfsclient.FileInfo) fuse.Owner {
	owner := fuse.Owner{Uid: nobody, Gid: nobody}
	uid, known := p.users.ID(info.Owner)
	if info.Owner == p.opt.HDFS.User() && (!known || !p.opt.AllowOther) {
		owner.Uid = mounter().Uid
	} else if known {
		owner.Uid = uid
	} else if p.numbersStrangers {
		owner.Uid = p.users.Stranger(info.Owner)
	}
	if gid, known := p.groups.ID(info.Group); known {
		owner.Gid = gid
	} else if p.numbersStrangers {
		owner.Gid = p.groups.Stranger(info.Group)
	}
	return owner
}

// hdfsUser is the reverse, for a user.
func (p *people) hdfsUser(uid uint32) string {
	if uid == mounter().Uid {
		return p.opt.HDFS.User()
	}
	return p.users.Name(uid)
}

// asOwner runs a call for which HDFS wants write permission and POSIX does not: an owner's setting the times of a
// read-only file, or writing on through a handle that was opened before the mode took effect.
func (p *people) asOwner(u user, file string, call func() error) error {
	refusal := call()
	if !errors.Is(refusal, syscall.EACCES) {
		return refusal
	}
	info, err := u.Stat(p.ctx, file)
	if err != nil || info.Owner != u.User() || u.Chmod(p.ctx, file, info.Mode&modeBits|0o600) != nil {
		return refusal
	}
	return errors.Join(call(), u.Chmod(p.ctx, file, info.Mode&modeBits))
}
