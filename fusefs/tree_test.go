package fusefs

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"os"
	"path"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestMain(m *testing.M) { os.Exit(hdfstest.Main(m)) }

// site is a fresh HDFS directory, a mount of it, and another client. Its names are relative to that directory.
type site struct {
	*FS
	t       *testing.T
	cluster *hdfstest.Cluster
	other   *hdfsclient.Client
	root    string
}

// newSite mounts as an ordinary user. The other client, which sets the scene, is the superuser.
func newSite(t *testing.T, opt Options) *site {
	t.Helper()
	return newSiteAs(t, hdfstest.User, opt)
}

func newSiteAs(t *testing.T, user string, opt Options) *site {
	t.Helper()
	t.Parallel()
	s := &site{t: t, cluster: hdfstest.Shared(t)}
	s.root = s.cluster.TempDir(t)
	for client, user := range map[**hdfsclient.Client]string{&s.other: s.cluster.Superuser(), &opt.HDFS: user} {
		c, err := hdfsclient.Dial(t.Context(), s.cluster.URL+s.root, hdfsclient.Options{ConfDir: s.cluster.ConfDir(), User: user})
		check(t, err)
		t.Cleanup(func() { c.Close() })
		*client = c
	}
	s.FS = mount(t, opt)
	return s
}

func (s *site) tree() *requests           { return s.below.(*requests) }
func (s *site) local(name string) string  { return path.Join(s.dir, name) }
func (s *site) remote(name string) string { return path.Join(s.root, name) }

func (s *site) sh(script string) string {
	s.t.Helper()
	return sh(s.t, s.dir, script)
}

// put makes or replaces a file behind the mount's back.
func (s *site) put(name string, data []byte) {
	s.t.Helper()
	ctx, file := s.t.Context(), s.remote(name)
	c := s.tree().opt.HDFS
	check(s.t, c.MkdirAll(ctx, path.Dir(file), 0o777))
	w, err := c.Create(ctx, file+".new", hdfsclient.CreateOptions{Mode: 0o666})
	check(s.t, err)
	check(s.t, errors.Join(w.Write(ctx, data), w.Close(ctx), c.Replace(ctx, file+".new", file)))
}

func (s *site) stat(name string) hdfsclient.FileInfo {
	s.t.Helper()
	info, err := s.other.Stat(s.t.Context(), s.remote(name))
	check(s.t, err)
	return info
}

func (s *site) fetch(file string) []byte {
	s.t.Helper()
	r, err := s.other.Open(s.t.Context(), file)
	check(s.t, err)
	data := make([]byte, r.Size())
	if n, err := r.ReadAt(s.t.Context(), data, 0); n < len(data) {
		s.t.Fatal(err)
	}
	return data
}

func (s *site) wantStored(name string, want []byte) {
	s.t.Helper()
	wantBytes(s.t, name+" in HDFS", s.fetch(s.remote(name)), want)
}

func (s *site) wantShown(name string, want []byte) {
	s.t.Helper()
	got, err := os.ReadFile(s.local(name))
	check(s.t, err)
	wantBytes(s.t, name+" in the mount", got, want)
}

// stored lists a directory as Hadoop's own tools see it.
func (s *site) stored(dir string) (list []string) {
	s.t.Helper()
	page, _, err := s.other.List(s.t.Context(), s.remote(dir), "")
	check(s.t, err)
	for _, info := range page {
		list = append(list, info.Name)
	}
	return list
}

// TestPosix runs go-fuse's suite. A test that skips itself has not passed.
func TestPosix(t *testing.T) {
	t.Parallel()
	// docs/mount.md has the reasons, and TestWhatHDFSCannotDo the errors.
	cannot := []string{"Link", "LinkUnlinkRename", "Tmpfile", "FcntlFlockLocksFile"}
	all := slices.Sorted(maps.Keys(posixtest.All))
	can := slices.DeleteFunc(slices.Clone(all), func(name string) bool { return slices.Contains(cannot, name) })
	if len(all) != 32 || len(can) != 28 {
		t.Errorf("docs/mount.md says 28 of 32; these are %d of %d", len(can), len(all))
	}
	for _, name := range can {
		t.Run(name, func(t *testing.T) {
			run := func(t *testing.T, dir string) {
				defer func() {
					if t.Skipped() {
						t.Error("the test skipped itself")
					}
				}()
				posixtest.All[name](t, dir)
			}
			run(t, newSite(t, Options{}).dir)
		})
	}
}

func TestWhatHDFSCannotDo(t *testing.T) {
	s := newSite(t, Options{})
	s.put("a", []byte("a"))
	s.put("d/b", []byte("b"))
	a, b, fresh := s.local("a"), s.local("d/b"), s.local("fresh")
	rename := func(from, to string, flags uint) error {
		return unix.Renameat2(unix.AT_FDCWD, from, unix.AT_FDCWD, to, flags)
	}
	_, tmpfile := syscall.Open(s.dir, unix.O_TMPFILE|syscall.O_RDWR, 0o600)
	wantErr(t, "O_TMPFILE", tmpfile, syscall.EOPNOTSUPP)
	wantErr(t, "hard link", os.Link(a, fresh), syscall.EPERM)
	wantErr(t, "FIFO", syscall.Mkfifo(fresh, 0o600), syscall.EPERM)
	wantErr(t, "exchange", rename(a, b, unix.RENAME_EXCHANGE), syscall.EINVAL)
	wantErr(t, "NOREPLACE", rename(a, b, unix.RENAME_NOREPLACE), syscall.EEXIST)
	check(t, rename(a, fresh, unix.RENAME_NOREPLACE))
	wantErr(t, "rmdir", syscall.Rmdir(s.local("d")), syscall.ENOTEMPTY)
	check(t, os.Mkdir(s.local("e"), 0o755))
	wantErr(t, "rename over a directory", rename(s.local("e"), s.local("d"), 0), syscall.ENOTEMPTY)
	wantErr(t, "system attribute", unix.Setxattr(b, "security.x", []byte("x"), 0), syscall.EOPNOTSUPP)
	wantErr(t, "hole", unix.Fallocate(int(open(t, b, os.O_RDWR).Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, 0, 1), syscall.EOPNOTSUPP)
	wantErr(t, "long name", os.Mkdir(s.local(strings.Repeat("x", 256)), 0o755), syscall.ENAMETOOLONG)
	for _, name := range []string{"a:b", "\xff", hiddenName()} {
		_, err := os.Stat(s.local(name))
		wantErr(t, "stat "+name, err, syscall.ENOENT)
		wantErr(t, "create "+name, os.WriteFile(s.local(name), nil, 0o644), syscall.EINVAL)
		wantErr(t, "mkdir "+name, os.Mkdir(s.local(name), 0o755), syscall.EINVAL)
		wantErr(t, "rename to "+name, os.Rename(b, s.local(name)), syscall.EINVAL)
	}
}

// Only the superuser can keep owners, so for an ordinary user the tools are told not to try.
func TestOrdinaryTools(t *testing.T) {
	t.Parallel()
	t.Run("user", func(t *testing.T) {
		tryTools(t, newSite(t, Options{}), `OWNERS=; RSYNC='--no-o --no-g' TAR=--no-same-owner CP=--no-preserve=ownership`)
	})
	t.Run("superuser", func(t *testing.T) {
		tryTools(t, newSiteAs(t, hdfstest.Shared(t).Superuser(), Options{}), `OWNERS='%u %g' RSYNC= TAR= CP=`)
	})
}

func tryTools(t *testing.T, s *site, variables string) {
	source := t.TempDir()
	sh(t, source, `mkdir -p d/e; seq 50000 >d/numbers; echo secret >'d/e/ré ad-only'; chmod 400 d/e/*; : >empty
		ln -s d/numbers link; setfattr -n user.colour -v red d/numbers; chown 1:2 empty; touch -h -d 2020-02-02 link empty d/e/*`)
	const manifest = `manifest() { (cd "$1"; find . -mindepth 1 -printf "%p %y %m $OWNERS %l %Ts\n" | sort; find . -type f | sort | xargs -d '\n' md5sum); }; `
	for name, script := range map[string]string{
		"git": `export GIT_CONFIG_GLOBAL=/dev/null; git init -q --template= r; cp -r $SRC/. r; git -C r add .
			git -C r -c user.name=t -c user.email=t@example.org commit -qm one; git clone -q --template= r copy
			git clone -q --template= --no-local r packed; for r in r copy packed; do git -C $r fsck --strict; done
			test -z "$(git -C copy status --porcelain)"; cmp packed/link $SRC/link`,
		"rsync":  `rsync -a $RSYNC $SRC/ r; test -z "$(rsync -ai $RSYNC $SRC/ r)"; diff <(manifest $SRC) <(manifest r)`,
		"tar":    `tar -C $SRC -cf t.tar .; mkdir r; tar $TAR -C r -xf t.tar; diff <(manifest $SRC) <(manifest r)`,
		"cp":     `cp -a $CP $SRC r; diff <(manifest $SRC) <(manifest r); test "$(getfattr --only-values -n user.colour r/d/numbers)" = red; rm -r r`,
		"sed":    `echo one >f; sed -i s/one/two/ f; test "$(cat f)" = two`,
		"editor": `echo old >f; cp f f~; echo new >f; sync f; rm f~; echo newer >.f.tmp; sync .f.tmp; mv .f.tmp f; test "$(cat f)" = newer`,
		"sqlite": `sqlite3 db 'create table t(x); insert into t select value from generate_series(1, 5000); update t set x = 2*x; vacuum'
			sqlite3 db 'pragma journal_mode=wal; delete from t where x > 200' >/dev/null
			test "$(sqlite3 db 'pragma integrity_check; select sum(x) from t' | xargs)" = 'ok 10100'`,
		"mmap": `echo 'hello world' >f; python3 -c 'import mmap
with open("f", "r+b") as f: m = mmap.mmap(f.fileno(), 0)
m[:5] = b"HELLO"; m.flush()'`,
		"locks": `: >f; flock f bash -c '! flock -n f true'`,
		"exec":  `cp /bin/echo .; test "$(./echo hi)" = hi`,
	} {
		t.Run(name, func(t *testing.T) {
			sh(t, s.dir, fmt.Sprintf("%s SRC=%s; mkdir %s; cd %[3]s\n%s", manifest+variables, source, name, script))
		})
	}
	got := s.cluster.Run(t, "dfs", "-cat", s.remote("sed/f"), s.remote("mmap/f"), s.remote("rsync/r/link"), s.remote("git/copy/d/numbers"))
	wantBytes(t, "hdfs dfs -cat", []byte(got), []byte("two\nHELLO world\n"+linkMagic+"d/numbers"+sh(t, source, "cat link")))
}

func TestLinksAreKnownByMarkAndContent(t *testing.T) {
	s := newSite(t, Options{})
	text := []byte("a file that happens to be sticky")
	for name, data := range map[string][]byte{"link": []byte(linkMagic + "sticky"), "sticky": text} {
		s.put(name, data)
		check(t, s.other.Chmod(t.Context(), s.remote(name), linkMode))
	}
	s.put("unmarked", []byte(linkMagic+"sticky"))
	if got := s.sh(`find . -mindepth 1 -printf '%f %y %s\n'`); got != "link l 6\nsticky f 32\nunmarked f 22\n" {
		t.Error(got)
	}
	s.wantShown("link", text)
}

func TestLargeDirectoryInBoundedMemory(t *testing.T) {
	const entries, limit = 2500, 200
	s := newSite(t, Options{})
	tree := s.tree()
	nodes := func() int {
		tree.mu.Lock()
		defer tree.mu.Unlock()
		tree.maxNodes = limit
		return len(tree.nodes)
	}
	nodes()
	var group errgroup.Group
	group.SetLimit(16)
	want := make([]string, entries)
	for i := range want {
		want[i] = fmt.Sprintf("%05d", i)
		group.Go(func() error {
			w, err := s.other.Create(t.Context(), s.remote(want[i]), hdfsclient.CreateOptions{Mode: 0o644})
			if err != nil {
				return err
			}
			return w.Close(t.Context())
		})
	}
	check(t, group.Wait())
	dir := open(t, s.dir, os.O_RDONLY)
	for range 2 {
		if got, err := dir.Readdirnames(-1); !slices.Equal(got, want) || nodes() > limit {
			t.Fatalf("listed %d of %d names with %d nodes: %v", len(got), entries, nodes(), err)
		}
		_, err := dir.Seek(0, io.SeekStart)
		check(t, err)
	}
	s.sh("ls -l >/dev/null")
	eventually(t, "the kernel has given up idle nodes", func() bool { return nodes() <= limit })
}

func TestStatfsIsWithinTheQuota(t *testing.T) {
	s := newSite(t, Options{})
	s.cluster.SetQuota(t, s.root, 1<<30)
	s.put("f", make([]byte, 1<<20))
	var st unix.Statfs_t
	check(t, unix.Statfs(s.local("f"), &st))
	if total, free := st.Blocks*blockSize, st.Bavail*blockSize; total != 1<<30 || free == 0 || free > 1<<30-1<<20 {
		t.Errorf("%d of %d bytes free", free, total)
	}
}

func TestDisksLieOverTheTree(t *testing.T) {
	s := newSite(t, Options{})
	s.put("disk0", []byte("stored"))
	s.put("notes", []byte("notes"))
	s.wantShown("disk0", []byte("stored"))
	check(t, s.AddDisk("disk0", &memDisk{data: []byte("disk")}))
	s.wantShown("disk0", []byte("disk"))
	if got := names(t, s.dir); !slices.Equal(got, []string{"disk0", "notes"}) {
		t.Errorf("listed %v", got)
	}
	wantErr(t, "rename over a disk", os.Rename(s.local("notes"), s.local("disk0")), syscall.EPERM)
	s.RemoveDisk("disk0")
	s.wantShown("disk0", []byte("stored"))
}

func TestAStoreCannotBeDamaged(t *testing.T) {
	s := newSite(t, Options{})
	const chunk = "a/b/store/.hdfslun/luns/chunk"
	s.put(chunk, []byte("data"))
	s.put("file", nil)
	file, dir := s.local(chunk), s.local("a/b/store/.hdfslun")
	_, write := os.OpenFile(file, os.O_WRONLY|os.O_APPEND, 0)
	_, empty := os.OpenFile(file, os.O_RDONLY|os.O_TRUNC, 0)
	for what, err := range map[string]error{
		"write": write, "O_TRUNC": empty, "truncate": os.Truncate(file, 0), "unlink": syscall.Unlink(file),
		"chmod": os.Chmod(dir, 0), "touch": os.Chtimes(file, time.Now(), time.Now()),
		"setxattr": unix.Setxattr(file, "user.x", nil, 0), "create": os.WriteFile(dir+"/x", nil, 0o644),
		"mkdir": os.Mkdir(dir+"/x", 0o755), "symlink": os.Symlink("x", dir+"/x"), "rmdir": syscall.Rmdir(dir + "/luns"),
		"move out": os.Rename(file, s.local("x")), "move over": os.Rename(s.local("file"), file),
		"move it": os.Rename(dir, s.local("x")), "move its store": os.Rename(path.Dir(dir), s.local("x")),
		"move an ancestor": os.Rename(s.local("a"), s.local("x")), "make another": os.Mkdir(s.local(storeDir), 0o755),
	} {
		wantErr(t, what, err, syscall.EPERM)
	}
	s.sh("! rm -rf a")
	s.wantShown(chunk, []byte("data"))

	inside := mount(t, Options{HDFS: s.other, Root: s.remote(path.Dir(chunk)), Trash: true})
	wantErr(t, "unlink in a mount of the inside", syscall.Unlink(inside.dir+"/chunk"), syscall.EPERM)
	whole := mount(t, Options{HDFS: s.other, Root: "/"})
	wantErr(t, "unlink by another name", syscall.Unlink(whole.dir+hdfsclient.PathOf(s.stat(chunk).ID)), syscall.ENOENT)
	s.wantStored(chunk, []byte("data"))
}

func TestProtectedAndReadOnly(t *testing.T) {
	s := newSite(t, Options{Protected: []string{"/kept/", "/file"}})
	s.put("kept/inner", nil)
	s.put("file", nil)
	check(t, os.Rename(s.local("kept/inner"), s.local("loose")))
	wantErr(t, "rmdir", syscall.Rmdir(s.local("kept")), syscall.EACCES)
	wantErr(t, "unlink", syscall.Unlink(s.local("file")), syscall.EACCES)
	wantErr(t, "rename", os.Rename(s.local("kept"), s.local("x")), syscall.EACCES)
	wantErr(t, "rename over", os.Rename(s.local("loose"), s.local("file")), syscall.EACCES)
	byHDFSPath := mount(t, Options{HDFS: s.other, Protected: []string{s.remote("loose")}})
	wantErr(t, "unlink", syscall.Unlink(byHDFSPath.dir+"/loose"), syscall.EACCES)
	readOnly := mount(t, Options{HDFS: s.other, ReadOnly: true})
	wantErr(t, "write", os.WriteFile(readOnly.dir+"/file", nil, 0o644), syscall.EROFS)
}

func TestMountNeedsADirectory(t *testing.T) {
	s := newSite(t, Options{})
	s.put("file", nil)
	for root, want := range map[string]error{"file": syscall.ENOTDIR, "missing": fs.ErrNotExist} {
		_, err := Mount(t.Context(), t.TempDir(), Options{HDFS: s.other, Root: s.remote(root)})
		wantErr(t, root, err, want)
	}
	_, err := Mount(t.Context(), t.TempDir(), Options{HDFS: s.other, StagingDir: t.TempDir() + "/missing"})
	wantErr(t, "staging directory", err, fs.ErrNotExist)
}
