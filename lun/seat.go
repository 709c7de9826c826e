package lun

import (
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
)

// seat is a gateway's local storage. Only one process has it at a time, so an owner from the same seat is dead.
type seat interface {
	// take claims the seat, and returns its name and the running kernel's.
	take() (name, boot string, err error)
	openRing(id format.ID, size int) (*ring.Ring, error)
	openTable(id format.ID) (*chunkmap.Table, error)
	forget(id format.ID)
	leave() error
}

// dirSeat is a state directory. It replaces whatever it finds in the way.
type dirSeat struct {
	stateDir string

	mu         sync.Mutex
	dir        string
	lock       *os.File
	name, boot string
}

func (s *dirSeat) take() (name, boot string, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lock == nil {
		if err := s.claim(); err != nil {
			return "", "", fmt.Errorf("using the state directory: %w", err)
		}
	}
	return s.name, s.boot, nil
}

func (s *dirSeat) claim() (err error) {
	if s.stateDir != "" {
		s.dir = filepath.Join(s.stateDir, "luns")
		err = makeDir(s.dir)
	} else if s.dir == "" {
		s.dir, err = os.MkdirTemp("", "hdfslun-")
	}
	if err != nil {
		return err
	}
	f, err := os.OpenFile(clearWay(filepath.Join(s.dir, "lock"), 0), os.O_RDWR|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	if s.name, err = lockAndName(f); err != nil {
		f.Close()
		return err
	}
	id, _ := os.ReadFile("/proc/sys/kernel/random/boot_id")
	if s.lock, s.boot = f, strings.TrimSpace(string(id)); s.boot == "" {
		s.boot = rand.Text() // unknown, so never the same
	}
	return nil
}

// lockAndName names the seat after a token in its lock file and the file's place, so that a copy is another seat.
func lockAndName(f *os.File) (string, error) {
	if err := unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return "", fmt.Errorf("%s is locked by another process: %w", f.Name(), err)
	}
	token := []byte(rand.Text())
	if n, _ := f.ReadAt(token, 0); n < len(token) {
		if _, err := f.WriteAt(token, 0); err != nil {
			return "", err
		}
	}
	var place unix.Stat_t
	if err := unix.Fstat(int(f.Fd()), &place); err != nil {
		return "", err
	}
	host, _ := os.Hostname()
	sum := sha256.Sum256(fmt.Appendf(token, "%s %d %d", host, place.Dev, place.Ino))
	return fmt.Sprintf("%x", sum[:16]), nil
}

// clearWay removes what is at path unless it is of the wanted type, and returns path.
func clearWay(path string, want fs.FileMode) string {
	if info, err := os.Lstat(path); err == nil && info.Mode().Type() != want {
		os.RemoveAll(path)
	}
	return path
}

func makeDir(path string) error { return os.MkdirAll(clearWay(path, fs.ModeDir), 0o700) }

func (s *dirSeat) path(id format.ID, name string) (string, error) {
	dir := filepath.Join(s.dir, id.String())
	err := makeDir(dir)
	return clearWay(filepath.Join(dir, name), 0), err
}

func (s *dirSeat) openRing(id format.ID, size int) (*ring.Ring, error) {
	path, err := s.path(id, "ring")
	if err != nil {
		return nil, err
	}
	return ring.Open(path, id, size)
}

func (s *dirSeat) openTable(id format.ID) (*chunkmap.Table, error) {
	path, err := s.path(id, "table")
	if err != nil {
		return nil, err
	}
	return chunkmap.Open(path)
}

func (s *dirSeat) forget(id format.ID) { os.RemoveAll(filepath.Join(s.dir, id.String())) }

func (s *dirSeat) leave() (err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.lock != nil {
		err, s.lock = s.lock.Close(), nil
	}
	if s.stateDir == "" && s.dir != "" {
		err, s.dir = errors.Join(err, os.RemoveAll(s.dir)), ""
	}
	return err
}
