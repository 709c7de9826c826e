package fusefs

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// Two accounts that every Linux has.
const (
	owner    = "daemon"
	stranger = "bin"
)

// as runs a script in the mount as a local user.
func (s *site) as(name, script string) (string, error) {
	cmd := exec.Command("setpriv", append([]string{"--reuid", name, "--regid", name, "--clear-groups"}, shell(s.dir, script).Args...)...)
	cmd.Env = []string{"PATH=/usr/bin:/bin", "LC_ALL=C"}
	out, err := cmd.CombinedOutput()
	return string(out), err
}

func (s *site) allowed(name, script string) {
	s.t.Helper()
	if out, err := s.as(name, script); err != nil {
		s.t.Fatalf("%s: %s: %v: %s", name, script, err, out)
	}
}

func (s *site) refused(name, script, reason string) {
	s.t.Helper()
	if out, err := s.as(name, script); err == nil || !strings.Contains(out, reason) {
		s.t.Errorf("%s: %s: %v: %q, want %q", name, script, err, out, reason)
	}
}

// Without the kernel's checks, only HDFS and the mount's caches stand between two users.
func TestEachUserActsAsThemselves(t *testing.T) {
	s := newSite(t, Options{AllowOther: true, NoPermissions: true})
	check(t, s.AddDisk("disk0", &memDisk{data: []byte("disk")}))
	s.allowed(owner, `mkdir -m 700 private; mkdir -m 755 open; echo a >private/f; ln -s f private/link; echo b >open/f
		echo c >secret; chmod 600 secret; ls -l private; cat private/f secret; test "$(stat -c %U secret)" = `+owner)
	if got := s.stat("secret").Owner; got != owner {
		t.Errorf("the file belongs to %s", got)
	}
	for _, script := range []string{"stat private/f", "readlink -v private/link", "cat private/f", "ls private", "cat secret",
		"echo x >>secret", ": >secret", "getfattr -d secret", "cp /etc/passwd open/", "rm -f open/f", "mkdir open/d", "cat disk0"} {
		s.refused(stranger, script, "Permission denied")
	}
	s.refused(stranger, "chmod 777 secret", "Operation not permitted")
	s.allowed(stranger, "cat open/f; test ! -w open/f")
	s.allowed(owner, "chmod 700 open")
	s.refused(stranger, "stat open/f", "Permission denied")
	s.wantStored("secret", []byte("c\n"))
}

func TestOverwriteThatHDFSForbidsIsRefusedAtOnce(t *testing.T) {
	s := newSite(t, Options{AllowOther: true})
	s.allowed(owner, "echo old >theirs; chmod 666 theirs; mkdir shut; echo old >shut/mine; chmod 555 shut")
	for user, file := range map[string]string{stranger: "theirs", owner: "shut/mine"} {
		for _, script := range []string{"echo new >%s", "truncate -s 1 %s", "echo n | dd conv=notrunc of=%s"} {
			s.refused(user, fmt.Sprintf(script, file), "Operation not permitted")
		}
		s.allowed(user, "echo more >>"+file)
		s.wantStored(file, []byte("old\nmore\n"))
	}
	if got := s.stored("."); len(got) != 2 {
		t.Errorf("HDFS has %v", got)
	}
}

// HDFS's superuser is spared the checks that make read-only files awkward.
func TestReadOnlyFilesOfAnOrdinaryUser(t *testing.T) {
	s := newSite(t, Options{AllowOther: true})
	s.allowed(owner, `echo x >f; touch -d @1000 f; chmod 444 f; touch -d @2000 f; cp -p f g; ln -s f l; touch -h l
		test "$(stat -c '%a %Y' f g | xargs)" = '444 2000 444 2000'
		python3 -c 'import os
fd = os.open("h", os.O_CREAT | os.O_RDWR, 0o444)
os.write(fd, b"ab"); os.close(os.open("h", os.O_RDONLY)); os.pread(fd, 2, 0); os.write(fd, b"c"); os.pwrite(fd, b"A", 0); os.close(fd)'`)
	s.wantStored("h", []byte("Abc"))
	if mode := s.stat("h").Mode; mode != 0o444 {
		t.Errorf("the mode is %v", mode)
	}
}

func TestTrash(t *testing.T) {
	s := newSite(t, Options{AllowOther: true, Trash: true})
	ctx := t.Context()
	trash := hdfstest.Home + "/.Trash/Current" + s.root
	defer func() { check(t, s.other.RemoveAll(ctx, trash)) }()
	s.sh("mkdir -p d/empty; echo 1 >d/f; rm d/f; echo 2 >d/f; rm -r d; echo 3 >f; rm f")
	for name, want := range map[string]string{"/d/f": "1\n", "/d/f.1": "2\n", "/f": "3\n"} {
		wantBytes(t, name, s.fetch(trash+name), []byte(want))
	}
	inTrash := mount(t, Options{HDFS: s.tree().opt.HDFS, Root: trash, Trash: true})
	sh(t, inTrash.dir, "test -d d/empty; rm f")
	_, err := s.other.Stat(ctx, hdfstest.Home+"/.Trash/Current"+trash)
	if !isMissing(err) || len(s.stored(".")) != 0 {
		t.Errorf("a delete in the trash: %v; HDFS has %v", err, s.stored("."))
	}

	// This user has no home directory, and may not make one.
	s.refused(stranger, "echo kept >mine; rm -f mine", "Permission denied")
	s.wantStored("mine", []byte("kept\n"))
}

func TestAMountThatAdmitsRootKeepsOthersOut(t *testing.T) {
	s := newSite(t, Options{AllowRoot: true, NoPermissions: true})
	s.sh("echo x >f; cat f")
	for _, script := range []string{"cat f", "stat f", "ls"} {
		s.refused(stranger, script, "Permission denied")
	}
}
