package fusefs

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestAReaderNeverSeesZerosForWhatWasAppended(t *testing.T) {
	s := newSite(t, Options{})
	s.put("log", nil)
	held := open(t, s.local("log"), os.O_RDONLY)
	appending, done := context.WithCancel(t.Context())
	var writers, readers errgroup.Group
	for range 4 {
		writers.Go(func() (err error) {
			for i := 0; i < 60 && err == nil; i++ {
				var f *os.File
				if f, err = os.OpenFile(s.local("log"), os.O_WRONLY|os.O_APPEND, 0); err == nil {
					_, err = f.WriteString("nineteen characters\n")
					err = errors.Join(err, f.Close())
				}
			}
			return err
		})
	}
	writers.Go(func() error { // as a program writes its log
		f, err := os.OpenFile(s.local("log"), os.O_WRONLY|os.O_APPEND, 0)
		for i := 0; i < 60 && err == nil; i++ {
			_, err = f.WriteString("nineteen characters\n")
		}
		return errors.Join(err, f.Close())
	})
	for name, read := range map[string]func() ([]byte, error){
		"reopened": func() ([]byte, error) { return os.ReadFile(s.local("log")) },
		"held":     func() ([]byte, error) { p := make([]byte, 8192); n, _ := held.ReadAt(p, 0); return p[:n], nil },
	} {
		readers.Go(func() error {
			for appending.Err() == nil {
				if data, err := read(); err != nil || bytes.IndexByte(data, 0) >= 0 {
					return errors.Join(err, fmt.Errorf("%s: %d bytes, with a zero at %d", name, len(data), bytes.IndexByte(data, 0)))
				}
			}
			return nil
		})
	}
	err := writers.Wait()
	done()
	check(t, errors.Join(err, readers.Wait()))
	s.wantShown("log", bytes.Repeat([]byte("nineteen characters\n"), 300))
}

// The test plays a kernel that is slow to empty its page cache, by sending requests past the real one.
func TestThePageCacheIsNotTrustedToBeEmptiedInTime(t *testing.T) {
	s := newSite(t, Options{})
	s.put("f", []byte("old"))
	check(t, errOf(os.Stat(s.local("f"))))
	tree := s.tree()
	header := fuse.InHeader{NodeId: tree.child(tree.root, "f").id, Caller: fuse.Caller{Owner: mounter()}}
	opened := func(flags int) (out fuse.OpenOut) {
		if status := tree.Open(nil, &fuse.OpenIn{InHeader: header, Flags: uint32(flags)}, &out); !status.Ok() {
			t.Fatal(status)
		}
		t.Cleanup(func() { tree.Release(nil, &fuse.ReleaseIn{Fh: out.Fh}) })
		return out
	}
	direct := func(out fuse.OpenOut) bool { return out.OpenFlags&fuse.FOPEN_DIRECT_IO != 0 }
	early := opened(os.O_WRONLY)
	held, p := open(t, s.local("f"), os.O_RDWR), make([]byte, 3)
	check(t, errOf(held.ReadAt(p, 0)))
	if !direct(early) || direct(opened(os.O_WRONLY)) {
		t.Error("a writer must use the cache while a reader does, and only then")
	}
	if _, status := tree.Write(nil, &fuse.WriteIn{InHeader: header, Fh: early.Fh}, []byte("new")); !status.Ok() {
		t.Fatal(status)
	}
	check(t, errOf(held.ReadAt(p, 0)))
	wantBytes(t, "a read after a write past the cache", p, []byte("new"))

	first, second := opened(os.O_RDWR), opened(os.O_RDWR)
	tree.Flush(nil, &fuse.FlushIn{Fh: first.Fh})
	if keeps := func(out fuse.OpenOut) bool { return out.OpenFlags&fuse.FOPEN_KEEP_CACHE != 0 }; keeps(first) || keeps(second) || !keeps(opened(os.O_RDWR)) {
		t.Error("the cache must be kept once an open of this version has finished, and no sooner")
	}

	s.put("log", nil)
	log := open(t, s.local("log"), os.O_WRONLY|os.O_APPEND)
	check(t, errOf(log.WriteString("x")))
	if header.NodeId = tree.child(tree.root, "log").id; !direct(opened(os.O_RDONLY)) {
		t.Error("a file that is growing is read through the cache")
	}
}

func errOf[T any](_ T, err error) error { return err }

func TestADefaultACLTakesThePlaceOfTheUmask(t *testing.T) {
	s := newSite(t, Options{})
	private := []hdfsclient.ACLEntry{{Default: true, Kind: hdfsclient.ACLUser, Perm: 7}, {Default: true, Kind: hdfsclient.ACLGroup}, {Default: true, Kind: hdfsclient.ACLOther}}
	s.sh("umask 022; : >f; mkdir d private plain; python3 -c 'import os; os.mknod(\"n\", 0o666)'")
	check(t, s.other.SetACL(t.Context(), s.remote("private"), private))
	s.cluster.Run(t, "dfs", "-setfacl", "-b", s.remote("plain"))
	s.sh("umask 027; : >plain/f; mkdir plain/d; ln -s target private/link")
	for name, want := range map[string]string{"f": "-rw-rw-r--", "n": "-rw-rw-r--", "d": "drwxrwxr-x", "plain/f": "-rw-r-----", "plain/d": "drwxr-x---"} {
		if got := s.stat(name).Mode.String(); got != want {
			t.Errorf("%s has the mode %s, want %s", name, got, want)
		}
	}
	sh(t, mount(t, Options{HDFS: s.other}).dir, `test "$(readlink private/link)" = target`)
}

func TestOwnersWithoutALocalAccountAreKept(t *testing.T) {
	s := newSiteAs(t, hdfstest.Shared(t).Superuser(), Options{})
	for _, name := range []string{"one", "two"} {
		s.put("d/"+name, []byte("old\n"))
		check(t, s.other.Chown(t.Context(), s.remote("d/"+name), "user-"+name, "group-"+name))
	}
	s.sh("cp -a d copied; rsync -a d/ synced; sed -i s/old/new/ d/one d/two")
	for _, dir := range []string{"d/", "copied/", "synced/"} {
		for _, name := range []string{"one", "two"} {
			if info := s.stat(dir + name); info.Owner != "user-"+name || info.Group != "group-"+name {
				t.Errorf("%s belongs to %s:%s", dir+name, info.Owner, info.Group)
			}
		}
	}
}

// Attributes are cached for longer than the test waits.
func TestWhatAnotherClientFlushesIsSeen(t *testing.T) {
	s := newSite(t, Options{AttrTimeout: time.Hour, EntryTimeout: time.Hour})
	ctx, text := t.Context(), ""
	w, err := s.other.Create(ctx, s.remote("log"), hdfsclient.CreateOptions{Mode: 0o644})
	check(t, err)
	defer w.Abort()
	add := func(line string) {
		text += line
		check(t, errors.Join(w.Write(ctx, []byte(line)), w.Flush(ctx)))
	}
	for _, line := range []string{"one\n", "two\n"} {
		add(line)
		eventually(t, "stat has the size", func() bool { return s.sh("stat -c %s log") == fmt.Sprintln(len(text)) })
	}

	listed := mount(t, Options{HDFS: s.other, AttrTimeout: time.Hour, EntryTimeout: time.Hour})
	shown := filepath.Join(t.TempDir(), "shown")
	tail := shell(listed.dir, "ls -l >/dev/null; exec tail -f -s 0.1 log >"+shown)
	check(t, tail.Start())
	defer func() { _ = errors.Join(tail.Process.Kill(), tail.Wait()) }()
	for _, line := range []string{"", "three\n", "four\n"} {
		add(line)
		eventually(t, "tail shows "+text, func() bool { got, _ := os.ReadFile(shown); return string(got) == text })
	}
}

func TestAnEncryptionZoneHasItsOwnTrash(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Start(t, hdfstest.Options{KMS: true})
	zone := cluster.TempDir(t)
	cluster.Run(t, "key", "create", "k")
	cluster.Run(t, "crypto", "-createZone", "-keyName", "k", "-path", zone)
	c, err := hdfsclient.Dial(t.Context(), cluster.URL+hdfstest.Home, hdfsclient.Options{ConfDir: cluster.ConfDir()})
	check(t, err)
	defer c.Close()
	sh(t, mount(t, Options{HDFS: c, Trash: true}).dir, `zone=`+zone+`; echo outside >f; rm f; test -f .Trash/Current/user/alice/f
		cd ${zone##*/}; mkdir -p d/empty; echo secret >d/f; rm -r d; kept=.Trash/alice/Current$zone/d
		test "$(cat $kept/f)" = secret; test -d $kept/empty; rm -r .Trash/alice; test -z "$(ls -A .Trash)"`)
}
