package fusefs

import (
	"io/fs"
	"strings"
	"syscall"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// Hadoop ships with its own symbolic links turned off. Here one is a file that holds linkMagic and then the target.
// Its mode, which means nothing on a file, tells from a listing which few files must be read to find out.
const (
	linkMode  = fs.ModeSticky | 0o644
	linkMagic = "hdfslun symlink\n"
)

func mayBeLink(info hdfsclient.FileInfo) bool {
	length := info.Size - int64(len(linkMagic))
	return info.Mode == linkMode && 0 < length && length < syscall.PathMax
}

// readTarget returns the target of a link, or "" for a file that only has the mode of one.
func (t *paths) readTarget(u user, file string, info hdfsclient.FileInfo) (string, error) {
	if u.FollowsIDs() && !hasElement(file, snapshotDir) {
		file = hdfsclient.PathOf(info.ID)
	}
	r, err := u.Open(t.ctx, file)
	if err == nil {
		err = sameFile(r.Info(), info.ID)
	}
	if err != nil {
		return "", err
	}
	text := make([]byte, info.Size)
	if n, err := r.ReadAt(t.ctx, text, 0); n < len(text) {
		return "", err
	}
	if target, ok := strings.CutPrefix(string(text), linkMagic); ok && !strings.Contains(target, "\x00") {
		return target, nil
	}
	return "", nil
}

func (r nameRequests) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	if n := r.node(in.NodeId); n != nil && n.target != "" {
		return []byte(n.target), fuse.OK
	}
	return nil, fuse.EINVAL
}

func (r nameRequests) Symlink(_ <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return r.serve(in, func(u user, dir *node) error {
		return r.make(u, dir, name, out, func(s *sighting) error {
			s.target = target
			return r.putFile(u, s, hdfsclient.CreateOptions{Mode: linkMode}, linkMagic+target)
		})
	})
}
