package fusefs

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

// player makes random file operations in a directory. Two with one seed make the same ones.
type player struct {
	dir   string
	rand  *rand.Rand
	files [4]*os.File
}

func (p *player) name() string {
	names := []string{"a", "b", "c", "d/a", "d/b", "e/a"}
	return filepath.Join(p.dir, names[p.rand.IntN(len(names))])
}

func (p *player) size() int { return p.rand.IntN(1 << (4 + 2*p.rand.IntN(9))) }

// step returns what it did and saw.
func (p *player) step() (string, error) {
	r := p.rand
	slot := r.IntN(len(p.files))
	if p.files[slot] != nil && r.IntN(3) > 0 {
		seen, err := p.useFile(slot)
		return fmt.Sprintf("file %d: %s", slot, seen), err
	}
	name, other, dir := p.name(), p.name(), filepath.Join(p.dir, []string{"d", "e"}[r.IntN(2)])
	op := r.IntN(16)
	what := fmt.Sprint("op ", op, " ", name[len(p.dir):], " ", other[len(p.dir):], " ", dir[len(p.dir):], " slot ", slot)
	switch op {
	case 0:
		return what, syscall.Unlink(name)
	case 1, 2:
		return what, syscall.Rename(name, other)
	case 3, 4:
		return what, syscall.Mkdir(dir, 0o755)
	case 5:
		return what, syscall.Rmdir(dir)
	case 6:
		return what, syscall.Rename(dir, filepath.Join(p.dir, "e"))
	case 7:
		return what, os.Truncate(name, int64(p.size()))
	case 8:
		return what, os.Chmod(name, 0o600|fs.FileMode(r.IntN(0o100)))
	case 9:
		return what, os.WriteFile(name, noise(r, p.size()), 0o644)
	case 10:
		return survey(p.dir)
	case 11:
		return what, os.Symlink(filepath.Base(other), name)
	}
	flags := []int{os.O_RDONLY, os.O_WRONLY, os.O_RDWR, os.O_RDWR}[r.IntN(4)] |
		[]int{0, os.O_CREATE, os.O_CREATE, os.O_CREATE | os.O_EXCL, os.O_CREATE | os.O_TRUNC, os.O_CREATE | os.O_APPEND}[r.IntN(6)]
	err := p.close(slot)
	if err == nil {
		p.files[slot], err = os.OpenFile(name, flags, 0o644)
	}
	return fmt.Sprintf("%s open %#o", what, flags), err
}

func (p *player) useFile(slot int) (string, error) {
	f, off, length := p.files[slot], int64(p.size()), p.size()
	what := fmt.Sprint(" ", length, " at ", off)
	switch p.rand.IntN(10) {
	case 0, 1, 2:
		_, err := f.Write(noise(p.rand, length))
		return "write" + what, err
	case 3, 4:
		_, err := syscall.Pwrite(int(f.Fd()), noise(p.rand, length), off)
		return "pwrite" + what, err
	case 5:
		return "truncate" + what, f.Truncate(off)
	case 6:
		return "fsync", f.Sync()
	case 7:
		var st syscall.Stat_t
		err := syscall.Fstat(int(f.Fd()), &st)
		return fmt.Sprint("fstat ", st.Size, st.Mode, st.Nlink), err
	}
	data, err := io.ReadAll(io.NewSectionReader(f, off/16, int64(length)))
	return fmt.Sprintf("read%s: %d bytes %x", what, len(data), sha256.Sum256(data)), err
}

func (p *player) close(slot int) error {
	f := p.files[slot]
	if p.files[slot] = nil; f == nil {
		return nil
	}
	return f.Close()
}

// survey describes all that is in a directory.
func survey(dir string) (text string, err error) {
	err = filepath.Walk(dir, func(name string, info fs.FileInfo, err error) error {
		if err != nil || name == dir {
			return err
		}
		text += fmt.Sprintf("\n%s %v", name[len(dir):], info.Mode())
		if info.Mode().IsRegular() {
			data, err := os.ReadFile(name)
			text += fmt.Sprintf(" %d %x", info.Size(), sha256.Sum256(data))
			return err
		}
		target, _ := os.Readlink(name)
		text += " " + target
		return nil
	})
	return text, err
}

func TestRandomOperationsAgreeWithALocalDirectory(t *testing.T) {
	for name, opt := range map[string]Options{"private": {}, "allow_other": {AllowOther: true}, "direct_io": {DirectIO: true}} {
		t.Run(name, func(t *testing.T) {
			s, seed := newSite(t, opt), testseed.Get(t)
			model := &player{dir: t.TempDir(), rand: rand.New(rand.NewPCG(seed, uint64(len(name))))}
			ours := &player{dir: s.dir, rand: rand.New(rand.NewPCG(seed, uint64(len(name))))}
			var history []string
			for range 600 {
				want, wantErr := model.step()
				got, err := ours.step()
				var errno syscall.Errno
				if errors.As(wantErr, &errno); got != want || (err == nil) != (wantErr == nil) || err != nil && !errors.Is(err, errno) {
					t.Fatalf("after %q\ngot  %s: %v\nwant %s: %v", history[max(len(history)-25, 0):], got, err, want, wantErr)
				}
				history = append(history, fmt.Sprintf("%.50s: %d", got, errno))
			}
			for slot := range ours.files {
				check(t, errors.Join(model.close(slot), ours.close(slot)))
			}
			want, err := survey(model.dir)
			check(t, errors.Join(err, s.Unmount(t.Context())))
			if got, err := survey(mount(t, Options{HDFS: s.other}).dir); got != want {
				t.Errorf("a new mount has %s: %v\nwant %s", got, err, want)
			}
		})
	}
}

// Writers replace one file in both ways while readers open it: each open must succeed, and a rename's version be whole.
func TestReadersAndWritersAtOnce(t *testing.T) {
	s := newSite(t, Options{AllowOther: true, AttrTimeout: -1})
	const size, rounds = 100_000, 25
	s.put("renamed", make([]byte, size))
	s.put("patched", make([]byte, 4*size))
	var writers, readers errgroup.Group
	var done atomic.Bool
	for w := range 4 {
		writers.Go(func() error {
			for i := 1; i <= rounds; i++ {
				data, temporary := bytes.Repeat([]byte{byte(i)}, size), s.local(fmt.Sprint("new", w))
				f, err := os.OpenFile(s.local("patched"), os.O_RDWR, 0)
				if err != nil {
					return err
				}
				_, err = f.WriteAt(data, int64(w*size))
				if err = errors.Join(err, f.Close(), os.WriteFile(temporary, data, 0o644), os.Rename(temporary, s.local("renamed"))); err != nil {
					return err
				}
			}
			return nil
		})
	}
	for range 2 {
		readers.Go(func() error {
			for ; !done.Load(); time.Sleep(5 * time.Millisecond) {
				data, err := os.ReadFile(s.local("renamed"))
				if err != nil || len(data) != size || bytes.Count(data, data[:1]) != size {
					return errors.Join(fmt.Errorf("read %d bytes that are not one version", len(data)), err)
				}
				_, err = os.ReadFile(s.local("patched"))
				if _, listErr := os.ReadDir(s.dir); err != nil || listErr != nil {
					return errors.Join(err, listErr)
				}
			}
			return nil
		})
	}
	err := writers.Wait()
	done.Store(true)
	check(t, errors.Join(err, readers.Wait()))
	s.wantStored("patched", bytes.Repeat([]byte{rounds}, 4*size))
}
