package e2e

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// mountHDFS runs `hdfslun mount` until the test ends.
func mountHDFS(t *testing.T, url, dir string, env []string, args ...string) *gateway {
	t.Helper()
	g := newGateway(t, url)
	g.Env = append(g.Env, env...)
	return g.launchExactly(append([]string{"mount", url, dir}, args...)...).ready()
}

func fileHolds(t *testing.T, path string, want []byte) {
	t.Helper()
	got, err := os.ReadFile(path)
	if err != nil || !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes that are not the %d wanted: %v", path, len(got), len(want), err)
	}
}

// startWriting opens a file and writes the first bytes.
func startWriting(t *testing.T, path string, data []byte) *os.File {
	t.Helper()
	f, err := os.OpenFile(path, os.O_CREATE|os.O_WRONLY|os.O_TRUNC, 0o644)
	must(t, err)
	t.Cleanup(func() { f.Close() })
	_, err = f.Write(data)
	must(t, err)
	return f
}

func TestMountEndsCleanly(t *testing.T) {
	t.Parallel()
	url, dir := hdfsStore(t, hdfstest.Shared(t)), mountPoint(t)
	m := mountHDFS(t, url, dir, nil)
	hdfslun(t, "mount", url, dir).fails(1, "mounted already")
	startWriting(t, dir+"/open", noise(1, mib))
	m.stop()
	if entries, err := os.ReadDir(dir); err != nil || len(entries) != 0 {
		t.Fatalf("after SIGTERM the directory has %v: %v", entries, err)
	}

	m = mountHDFS(t, url, dir, nil)
	fileHolds(t, dir+"/open", noise(1, mib))
	tool(t, "umount", "--lazy", dir)
	m.wait().ok()

	hdfslun(t, "mount", url, dir+"/missing").fails(1, "make the directory")
	hdfslun(t, "mount", url, dir, "-o", "usetrahs").fails(2, "usetrahs")
	hdfslun(t, "mount", "--background", url+"/missing", dir).fails(1, "/missing", "no such file")
}

func TestMountKilledInAnOverwriteLeavesOneVersion(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Shared(t)
	root, dir := cluster.TempDir(t), mountPoint(t)
	client, err := hdfsclient.Dial(bounded(t), cluster.URL, hdfsclient.Options{})
	must(t, err)
	defer client.Close()
	stored := func() []hdfsclient.FileInfo {
		page, _, err := client.List(bounded(t), root, "")
		must(t, err)
		return page
	}
	m := mountHDFS(t, cluster.URL+root, dir, nil)
	old, fresh := noise(1, mib), noise(2, 48*mib)
	must(t, os.WriteFile(dir+"/f", old, 0o644))

	for _, uploading := range []bool{false, true} {
		f, closed := startWriting(t, dir+"/f", fresh), make(chan error, 1)
		if uploading {
			go func() { closed <- f.Close() }()
			eventually(t, "the upload has begun", func() bool {
				r, err := client.Open(bounded(t), root+"/"+stored()[0].Name)
				return err == nil && r.Size() > 0
			})
		}
		m.kill()
		if !uploading {
			closed <- f.Close()
		}
		acknowledged := <-closed == nil

		m = mountHDFS(t, cluster.URL+root, dir, nil) // over the dead mount
		got, err := os.ReadFile(dir + "/f")
		must(t, err)
		if isNew := uploading && bytes.Equal(got, fresh); !isNew && (acknowledged || !bytes.Equal(got, old)) {
			t.Fatalf("uploading %v, close succeeded %v: the file has %d bytes", uploading, acknowledged, len(got))
		}
		if left := stored(); len(left) != 1 {
			t.Errorf("left behind: %+v", left)
		}
	}
}

// The commands get their names in a mount namespace of the test's own. It runs alone, since the namespace's copies
// would keep the file systems of other tests mounted.
func TestFstabLines(t *testing.T) {
	cluster := hdfstest.Shared(t)
	root := cluster.TempDir(t)
	source := strings.TrimPrefix(cluster.URL, "h") + root
	const trash = `test -n "$(find "$whole/user/alice/.Trash/Current$root" -name f)"; rm -r "$whole/user/alice/.Trash/Current$root"`
	for _, c := range []struct{ line, check string }{
		{"fuse_dfs#" + source + " %s fuse -oallow_other,rw,-ousetrash,-oinitchecks 0 0", "has allow_other; " + trash},
		{"hadoop-fuse-dfs#" + source + " %s fuse allow_other,usetrash,rw 2 0", "has allow_other; " + trash},
		{"h" + source + " %s fuse.hdfslun _netdev,nofail,noatime,x-systemd.automount 0 0", "has noatime; ! has allow_other"},
	} {
		dir := t.TempDir()
		env := append(os.Environ(), "binary="+binary(t), "dir="+dir, "whole="+t.TempDir(), "root="+root, "url="+cluster.URL,
			"fstab="+writeFile(t, "fstab", fmt.Sprintf(c.line, dir)+"\n"))
		execute(t, env, nil, "unshare", "--mount", "bash", "-euxc", `
			has() { findmnt -t fuse.hdfslun -O "$1" "$dir"; }
			mount -t tmpfs none /usr/local/bin
			for name in hdfslun fuse_dfs hadoop-fuse-dfs; do ln -s "$binary" /usr/local/bin/$name; done
			trap 'umount -l "$dir" "$whole"' EXIT
			/usr/local/bin/hdfslun mount --background "$url" "$whole"
			mount --fstab "$fstab" "$dir"
			echo text >"$dir/f"; test "$(cat "$whole$root/f")" = text; rm "$dir/f"
			`+c.check).ok()
	}
}

func TestMountHelperName(t *testing.T) {
	t.Parallel()
	helper, dir := filepath.Join(t.TempDir(), "mount.fuse.hdfslun"), mountPoint(t)
	must(t, os.Symlink(binary(t), helper))
	url := hdfsStore(t, hdfstest.Shared(t))
	tool(t, helper, url, dir, "-f", "-o", "ro", "-t", "fuse.hdfslun")
	execute(t, nil, nil, "findmnt", dir).fails(1)
	tool(t, helper, url, dir, "-n", "-o", "ro", "-t", "fuse.hdfslun")
	if err := os.WriteFile(dir+"/f", nil, 0o644); !errors.Is(err, syscall.EROFS) {
		t.Errorf("a write to the read-only mount: %v", err)
	}
}

func TestMountAndLUNOnASecureClusterThatFails(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 3, HA: true, Kerberos: true, Protection: "privacy", Settings: []string{
		"dfs.namenode.redundancy.considerLoad=false", "dfs.namenode.ec.system.default.policy=XOR-2-1-1024k",
		"dfs.encrypt.data.transfer.cipher.suites=AES/CTR/NoPadding", // without it, Java encrypts a megabyte a second
		"dfs.ha.log-roll.period=-1",                                 // a standby that is asking the dead NameNode for that takes a minute to become active
	}})
	dir, home, coded := mountPoint(t), cluster.URL+hdfstest.Home, hdfstest.Home+"/coded"
	for reachable := dir; reachable != os.TempDir(); reachable = filepath.Dir(reachable) {
		must(t, os.Chmod(reachable, 0o755))
	}
	m := mountHDFS(t, home, dir, cluster.Env(), "-o", "allow_other,keytab="+cluster.Keytab()+",principal=alice")
	must(t, errors.Join(os.Mkdir(dir+"/store", 0o755), os.Mkdir(dir+"/coded", 0o755), os.WriteFile(dir+"/staged", []byte("old"), 0o644)))
	// Everyone may read that file, but a user without a ticket does not borrow the mount's.
	execute(t, []string{"LC_ALL=C"}, nil, "setpriv", "--reuid=1", "/bin/cat", dir+"/staged").fails(1, "Permission denied")

	data := noise(1, 12*mib)
	cluster.Run(t, "ec", "-setPolicy", "-path", coded)
	cluster.Run(t, "userdfs", "-put", writeFile(t, "f", string(data[:3*mib+5])), coded+"/theirs")

	g := newGateway(t, home+"/store", "--lun", "disk:1G", "--keytab", cluster.Keytab(), "--principal", "alice")
	g.Env = append(append(g.Env, cluster.Env()...), "KRB5CCNAME=/nonexistent")
	disk := newLoad(t, 16*mib)
	disk.start(g.start().dial("disk"))
	files := []*os.File{startWriting(t, dir+"/coded/streamed", data[:4*mib]), startWriting(t, dir+"/staged", data[:4*mib])}
	for i, fault := range []func(){func() { cluster.Failover(t, "nn1", "nn2") }, func() { cluster.Kill(t, "dn1") }} {
		disk.advance(3)
		written := make(chan error)
		go func() { written <- writeSlowly(files, data[(i+1)*4*mib:][:4*mib]) }()
		fault()
		must(t, errors.Join(<-written, files[0].Sync(), files[1].Sync()))
	}
	disk.advance(3)
	must(t, errors.Join(disk.stop(), files[0].Close(), files[1].Close()))

	g.burn()
	disk.verify(g.start("--takeover").dial("disk"), flushedWrites)
	m.stop()
	mountHDFS(t, home, dir, cluster.Env())
	fileHolds(t, dir+"/coded/streamed", data)
	fileHolds(t, dir+"/staged", data)
	fileHolds(t, dir+"/coded/theirs", data[:3*mib+5])
	must(t, os.Truncate(dir+"/coded/theirs", 2*mib+1))
	if got := cluster.Run(t, "userdfs", "-cat", coded+"/theirs"); got != string(data[:2*mib+1]) {
		t.Errorf("Hadoop reads %d bytes of the erasure-coded file that the mount cut", len(got))
	}
}

// writeSlowly appends to files in pieces, and syncs the first after each, so that calls are in flight when a fault comes.
func writeSlowly(files []*os.File, data []byte) error {
	for piece := range slices.Chunk(data, 128<<10) {
		for _, f := range files {
			if _, err := f.Write(piece); err != nil {
				return err
			}
		}
		if err := files[0].Sync(); err != nil {
			return err
		}
	}
	return nil
}
