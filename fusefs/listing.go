package fusefs

import (
	"path"
	"sync"
	"syscall"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// firstEntry is the position after "." and "..".
const firstEntry = 2

// listing is an open directory. It holds one of the NameNode's pages at a time.
type listing struct {
	user user
	dir  *node

	mu    sync.Mutex
	path  string
	page  []hdfsclient.FileInfo
	start uint64 // the position of page[0]; zero before the first page
	more  bool
	asked time.Time
}

func (r dirRequests) OpenDir(_ <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	return r.serve(&in.InHeader, func(u user, dir *node) error {
		r.mu.Lock()
		defer r.mu.Unlock()
		r.lastID++
		out.Fh, r.listings[r.lastID] = r.lastID, &listing{user: u, dir: dir}
		return nil
	})
}

func (r dirRequests) ReleaseDir(in *fuse.ReleaseIn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	delete(r.listings, in.Fh)
}

// FsyncDir has nothing to do: the NameNode syncs each change before it answers.
func (r dirRequests) FsyncDir(<-chan struct{}, *fuse.FsyncIn) fuse.Status { return fuse.OK }

func (r dirRequests) ReadDir(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return r.list(in, func(e fuse.DirEntry) (*fuse.EntryOut, bool) { return nil, out.AddDirEntry(e) })
}

func (r dirRequests) ReadDirPlus(_ <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return r.list(in, func(e fuse.DirEntry) (*fuse.EntryOut, bool) {
		entry := out.AddDirLookupEntry(e)
		return entry, entry != nil
	})
}

// list adds entries from in.Offset on while they fit. One answer comes from one page, since the kernel may use only
// a part of it and ask again from there.
func (r dirRequests) list(in *fuse.ReadIn, add func(fuse.DirEntry) (*fuse.EntryOut, bool)) fuse.Status {
	r.mu.Lock()
	l := r.listings[in.Fh]
	dots := [firstEntry]*node{l.dir, l.dir}
	if l.dir.parent != nil {
		dots[1] = l.dir.parent
	}
	r.mu.Unlock()
	l.mu.Lock()
	defer l.mu.Unlock()

	position := max(in.Offset, firstEntry)
	if in.Offset == 0 || position < l.start {
		l.start = 0
	}
	if err := r.turnTo(l, position); err != nil {
		return r.status(err)
	}
	for i := in.Offset; i < firstEntry; i++ {
		if _, ok := add(fuse.DirEntry{Name: ".."[:i+1], Mode: syscall.S_IFDIR, Ino: dots[i].ino, Off: i + 1}); !ok {
			return fuse.OK
		}
	}
	for position = max(position, l.start); position-l.start < uint64(len(l.page)); position++ {
		info := l.page[position-l.start]
		if !r.shows(l, info) {
			continue
		}
		s := sighting{path: path.Join(l.path, info.Name), info: info, uid: l.user.uid, asked: l.asked}
		entry := fuse.DirEntry{Name: info.Name, Mode: fileType(info), Ino: r.inoOf(s.path, info), Off: position + 1}
		if mayBeLink(info) {
			entry.Mode = 0 // unknown until it is looked up
		}
		out, ok := add(entry)
		if !ok {
			break
		}
		if out != nil && entry.Mode != 0 {
			r.prime(l.dir, s, position, out)
		}
	}
	return fuse.OK
}

func (r dirRequests) shows(l *listing, info hdfsclient.FileInfo) bool {
	return !isHidden(info.Name) && (l.dir != r.root || !r.shadowed(info.Name))
}

// turnTo fetches pages until one has something to show from position on, or is the last.
func (r dirRequests) turnTo(l *listing, position uint64) error {
	for {
		after, start := "", uint64(firstEntry)
		if l.start != 0 {
			for _, info := range l.page[min(max(position, l.start)-l.start, uint64(len(l.page))):] {
				if r.shows(l, info) {
					return nil
				}
			}
			if !l.more || len(l.page) == 0 {
				return nil
			}
			after, start = l.page[len(l.page)-1].Name, l.start+uint64(len(l.page))
		}
		err := r.onPath(l.dir, func(dir string) error {
			asked := time.Now()
			page, more, err := l.user.List(r.ctx, dir, after)
			if err == nil {
				l.path, l.page, l.start, l.more, l.asked = dir, page, start, more, asked
			}
			return err
		})
		if err != nil {
			return err
		}
		for _, info := range l.page {
			if isHidden(info.Name) {
				r.removeLeftover(l.user, path.Join(l.path, info.Name))
			}
		}
	}
}

// prime answers an entry's lookup in advance, unless the page is too old to be trusted. The kernel keeps changes out of
// a directory while it reads it. Only the start of a huge directory is primed: its names may only be counted.
func (r dirRequests) prime(dir *node, s sighting, position uint64, out *fuse.EntryOut) {
	r.mu.Lock()
	fresh := s.asked.After(dir.changed) && time.Since(s.asked) < time.Second && position < uint64(r.maxNodes/4)
	r.mu.Unlock()
	if fresh {
		r.entry(r.observe(dir, s), out)
	}
}
