package fusefs

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"reflect"
	"slices"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func inode(t *testing.T, name string) uint64 {
	t.Helper()
	var st syscall.Stat_t
	check(t, syscall.Stat(name, &st))
	return st.Ino
}

func readAll(t *testing.T, f *os.File) []byte {
	t.Helper()
	data, err := io.ReadAll(io.NewSectionReader(f, 0, 1<<40))
	check(t, err)
	return data
}

func TestNewFilesAndAppendsNeedNoStaging(t *testing.T) {
	s := newSite(t, Options{StagingLimit: -1})
	data := noise(testseed.Rand(t), 9<<20+5)
	f := open(t, s.local("f"), os.O_CREATE|os.O_WRONLY)
	writeAt(t, f, data[:1000], 0)
	check(t, f.Sync())
	s.wantStored("f", data[:1000])
	writeAt(t, f, data[1000:5<<20], 1000)
	check(t, f.Close())
	if info, err := os.Stat(s.local("f")); err != nil || info.Size() != 5<<20 {
		t.Fatalf("stat at once after close: %v, %v", info, err)
	}
	id := s.stat("f").ID
	f = open(t, s.local("f"), os.O_WRONLY|os.O_APPEND)
	_, err := f.Write(data[5<<20:])
	check(t, errors.Join(err, f.Close()))
	s.wantStored("f", data)
	s.wantShown("f", data)
	if s.stat("f").ID != id {
		t.Error("an append replaced the file")
	}
}

func TestOverwriteKeepsAttributes(t *testing.T) {
	s := newSiteAs(t, hdfstest.Shared(t).Superuser(), Options{}) // nobody else may replace a stranger's file
	s.put("f", []byte("0123456789"))
	ctx, file := t.Context(), s.remote("f")
	check(t, errors.Join(s.other.Chown(ctx, file, "someone", "staff"), s.other.SetReplication(ctx, file, 2),
		s.other.SetXAttr(ctx, file, "user.gone", []byte("x"), 0), s.other.SetStoragePolicy(ctx, file, 7),
		s.other.SetACL(ctx, file, []hdfsclient.ACLEntry{{Kind: hdfsclient.ACLUser, Perm: 6}, {Kind: hdfsclient.ACLUser, Name: "guest", Perm: 4},
			{Kind: hdfsclient.ACLGroup}, {Kind: hdfsclient.ACLMask, Perm: 4}, {Kind: hdfsclient.ACLOther}})))
	attributes := func() []any {
		info := s.stat("f")
		acl, err := s.other.ACL(ctx, file)
		xattrs, err2 := s.other.XAttrs(ctx, file)
		check(t, errors.Join(err, err2))
		return []any{info.Owner, info.Group, info.Mode, info.Replication, info.BlockSize, info.StoragePolicy, acl, xattrs, inode(t, s.local("f"))}
	}

	f := open(t, s.local("f"), os.O_RDWR)
	writeAt(t, f, []byte("x"), 3)
	s.sh("chmod u+x f; setfattr -x user.gone f; setfattr -n user.new -v y f")
	want := attributes()
	s.wantStored("f", []byte("0123456789"))
	check(t, f.Close())
	s.wantStored("f", []byte("012x456789"))
	check(t, os.Truncate(s.local("f"), 5))
	s.wantStored("f", []byte("012x4"))
	s.server.EntryNotify(1, "f")
	if got := attributes(); !reflect.DeepEqual(got, want) {
		t.Errorf("attributes are\n%v, were\n%v", got, want)
	}
	if got := s.stored("."); len(got) != 1 {
		t.Errorf("HDFS has %v", got)
	}
}

// A shell closes a copy of the descriptor before the command runs, and each command closes its own when it ends.
func TestOldVersionStaysUntilTheLastClose(t *testing.T) {
	s := newSite(t, Options{})
	s.put("f", []byte("old"))
	cmd := shell(s.dir, "{ /bin/echo first; echo >&2; read -r; /bin/echo second; } >f")
	resume, err := cmd.StdinPipe()
	check(t, err)
	paused, err := cmd.StderrPipe()
	check(t, errors.Join(err, cmd.Start()))
	_, err = paused.Read(make([]byte, 1))
	check(t, err)
	s.wantShown("f", []byte("first\n"))
	s.wantStored("f", []byte("old"))
	if got := names(t, s.dir); len(got) != 1 {
		t.Errorf("the mount shows %v", got)
	}
	_, err = resume.Write([]byte("\n"))
	check(t, errors.Join(err, cmd.Wait()))
	s.wantStored("f", []byte("first\nsecond\n"))
}

func TestAChildProcessDoesNotWaitForAnUpload(t *testing.T) {
	s := newSite(t, Options{})
	open(t, s.local("f"), os.O_CREATE|os.O_WRONLY)
	busy := s.tree().handleOn(s.stat("f").ID)
	busy.mu.Lock()
	limit := time.AfterFunc(time.Minute, busy.mu.Unlock)
	check(t, exec.Command("true").Run())
	if !limit.Stop() {
		t.Fatal("the child waited to close its copy of the descriptor")
	}
	busy.mu.Unlock()
}

func TestTruncateByNameOfAFileThatStreams(t *testing.T) {
	s := newSite(t, Options{})
	f := open(t, s.local("f"), os.O_CREATE|os.O_WRONLY)
	writeAt(t, f, []byte("0123456789"), 0)
	check(t, errors.Join(os.Truncate(s.local("f"), 4), f.Close()))
	s.wantStored("f", []byte("0123"))
}

func TestCloseReportsAFailedUpload(t *testing.T) {
	s := newSite(t, Options{})
	s.put("f", []byte("old"))
	f := open(t, s.local("f"), os.O_RDWR)
	writeAt(t, f, []byte("new"), 0)
	s.cluster.SetQuota(t, s.root, 1000)
	wantErr(t, "close", f.Close(), syscall.EDQUOT)
	s.wantStored("f", []byte("old"))
	s.wantShown("f", []byte("old"))
	if got := s.stored("."); len(got) != 1 {
		t.Errorf("HDFS has %v", got)
	}
	wantErr(t, "a new file", os.WriteFile(s.local("g"), []byte("x"), 0o644), syscall.EDQUOT)
}

func TestStagingIsBounded(t *testing.T) {
	s := newSite(t, Options{StagingLimit: 1 << 20})
	data := noise(testseed.Rand(t), 3<<20)
	s.put("f", data)
	f := open(t, s.local("f"), os.O_RDWR)
	wantErr(t, "a huge hole", f.Truncate(1<<40), syscall.ENOSPC)
	_, err := f.WriteAt(make([]byte, 2<<20), 0)
	wantErr(t, "write", err, syscall.ENOSPC)
	wantErr(t, "close", f.Close(), syscall.ENOSPC)
	s.wantStored("f", data)

	f = open(t, s.local("f"), os.O_RDWR)
	writeAt(t, f, data[:512<<10], 2<<20)
	check(t, f.Close())
	copy(data[2<<20:], data[:512<<10])
	s.wantStored("f", data)
	s.wantShown("f", data)
}

func TestAnotherClientsVersionIsNotMixedIn(t *testing.T) {
	s := newSite(t, Options{AttrTimeout: 200 * time.Millisecond, EntryTimeout: 200 * time.Millisecond})
	old, fresh := bytes.Repeat([]byte("o"), 8<<20), bytes.Repeat([]byte("n"), 8<<20)
	s.put("f", old)
	f, p := open(t, s.local("f"), os.O_RDONLY), make([]byte, 4096)
	_, err := f.ReadAt(p, 0)
	check(t, err)
	s.put("f", fresh)
	time.Sleep(500 * time.Millisecond) // past the timeouts
	if n, err := f.ReadAt(p, 7<<20); !errors.Is(err, syscall.ESTALE) && !errors.Is(err, syscall.EIO) {
		wantBytes(t, "the old handle", p[:n], old[:len(p)])
	}
	s.wantShown("f", fresh)

	s.put("f", []byte("newer")) // an open does not wait for the timeouts
	s.wantShown("f", []byte("newer"))
}

func TestAnotherClientsChangesAreNotOverwrittenUnseen(t *testing.T) {
	s := newSite(t, Options{})
	appendTo := func(name, text string) {
		w, err := s.other.Append(t.Context(), s.remote(name))
		check(t, err)
		check(t, errors.Join(w.Write(t.Context(), []byte(text)), w.Close(t.Context())))
	}
	for name, change := range map[string]func(){
		"replaced": func() { s.put("replaced", []byte("old+")) },
		"appended": func() { appendTo("appended", "+") },
	} {
		s.put(name, []byte("old"))
		f := open(t, s.local(name), os.O_RDWR)
		writeAt(t, f, []byte("X"), 0)
		change()
		wantErr(t, "close of the file that was "+name, f.Close(), syscall.ESTALE)
		s.wantStored(name, []byte("old+"))
		s.wantShown(name, []byte("old+"))
	}

	early := open(t, s.local("replaced"), os.O_RDWR)
	appendTo("replaced", "theirs")
	writeAt(t, early, []byte("X"), 0)
	check(t, early.Close())
	s.wantStored("replaced", []byte("Xld+theirs"))

	log := open(t, s.local("appended"), os.O_WRONLY|os.O_APPEND)
	appendTo("appended", "theirs")
	_, err := log.WriteString("ours")
	check(t, errors.Join(err, log.Close()))
	s.wantStored("appended", []byte("old+theirsours"))
}

func TestOpenFilesOutliveTheirNames(t *testing.T) {
	s := newSite(t, Options{})
	r := testseed.Rand(t)
	for _, size := range []int{1000, copyOnUnlink + 1} {
		for _, replace := range []bool{false, true} {
			data := noise(r, size)
			s.put("d/f", data)
			id, f := s.stat("d/f").ID, open(t, s.local("d/f"), os.O_RDWR)
			if replace {
				s.sh("echo new >g; mv g d/f")
			}
			s.sh("rm -r d")
			// HDFS frees blocks lazily, so a read that succeeds proves nothing by itself.
			if _, err := s.other.Stat(t.Context(), hdfsclient.PathOf(id)); err != nil {
				c := s.tree().handleOn(id)
				c.mu.Lock()
				*c.stored = hdfsclient.Reader{}
				c.mu.Unlock()
			}
			writeAt(t, f, []byte("tail"), int64(size))
			wantBytes(t, "the unlinked file", readAll(t, f), append(data, "tail"...))
			check(t, errors.Join(f.Sync(), f.Close()))
			eventually(t, "HDFS is empty", func() bool { return len(s.stored(".")) == 0 })
		}
	}
}

func (t *tree) handleOn(id uint64) *handle {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, h := range t.handles {
		if h.node.info.ID == id {
			return h
		}
	}
	return nil
}

func TestLeftoversAreRemoved(t *testing.T) {
	s := newSite(t, Options{})
	dead := exec.Command("true")
	check(t, dead.Run())
	name := func(host uint64, pid int, age time.Duration) string {
		return fmt.Sprintf(hiddenFormat, host, pid, time.Now().Add(-age).Unix(), 1)
	}
	live := []string{name(machine(), os.Getppid(), 0), name(machine()+1, dead.Process.Pid, time.Hour)}
	left := []string{name(machine(), dead.Process.Pid, 0), name(machine()+1, 1, 2*hiddenLifetime)}
	for _, file := range slices.Concat(live, left) {
		s.put("d/"+file, nil)
	}
	slices.Sort(live)
	if shown, stored := names(t, s.local("d")), s.stored("d"); len(shown) != 0 || !slices.Equal(stored, live) {
		t.Errorf("the mount shows %v, and HDFS has %v, want %v", shown, stored, live)
	}
}

func TestUnmountStoresOpenFiles(t *testing.T) {
	s := newSite(t, Options{})
	s.put("staged", []byte("old"))
	staged, streamed := open(t, s.local("staged"), os.O_RDWR), open(t, s.local("streamed"), os.O_CREATE|os.O_WRONLY)
	writeAt(t, staged, []byte("n"), 0)
	writeAt(t, streamed, []byte("new"), 0)
	check(t, s.Unmount(t.Context()))
	s.wantStored("staged", []byte("nld"))
	s.wantStored("streamed", []byte("new"))
	_, err := streamed.WriteAt([]byte("late"), 3)
	wantErr(t, "a later write", err, syscall.ENOTCONN)
}
