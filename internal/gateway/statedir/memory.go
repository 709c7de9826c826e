package statedir

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	knownName     = "known-luns"
	lastStoreName = "last-store"
	maxLocation   = 64 << 10
)

// Memory is the names of the LUNs that one store has had. It tells a store that is new from one that is not mounted.
// Each name is a file of its own, so it needs no lock.
type Memory struct {
	root, dir, location string
}

// MemoryOf returns what the state directory at path remembers of the store at location. It touches nothing.
func MemoryOf(path, location string) Memory {
	sum := sha256.Sum256([]byte(location))
	return Memory{root: path, dir: filepath.Join(path, knownName, hex.EncodeToString(sum[:16])), location: location}
}

// Names returns the remembered LUNs, sorted.
func (m Memory) Names() []string {
	entries, _ := os.ReadDir(m.dir) // what cannot be read is not remembered
	var names []string
	for _, entry := range entries {
		if entry.Type().IsRegular() {
			names = append(names, entry.Name())
		}
	}
	return names
}

// Remember durably adds LUNs.
func (m Memory) Remember(names ...string) error {
	for _, name := range names {
		path := filepath.Join(m.dir, name)
		if info, err := os.Lstat(path); err == nil && info.Mode().IsRegular() {
			continue
		}
		if err := m.write(path, ""); err != nil {
			return err
		}
	}
	return nil
}

// Forget drops a LUN that was deleted or renamed on purpose.
func (m Memory) Forget(name string) error {
	if err := os.RemoveAll(filepath.Join(m.dir, name)); err != nil && !errors.Is(err, unix.ENOTDIR) {
		return fmt.Errorf("cannot write to the state directory %s: %w", m.root, err)
	}
	return nil
}

// MarkServed makes this the store that LastStore returns.
func (m Memory) MarkServed() error {
	if LastStore(m.root) == m.location {
		return nil
	}
	return m.write(filepath.Join(m.root, lastStoreName), m.location)
}

// LastStore returns the location of the store last served from the state directory at path, or "".
func LastStore(path string) string {
	file, err := os.OpenFile(filepath.Join(path, lastStoreName), os.O_RDONLY|unix.O_NONBLOCK|unix.O_NOFOLLOW, 0)
	if err != nil {
		return ""
	}
	defer file.Close()
	location, _ := io.ReadAll(io.LimitReader(file, maxLocation))
	// The hash that names the store's memory serves as a checksum.
	if _, err := os.Stat(MemoryOf(path, string(location)).dir); err != nil {
		return ""
	}
	return string(location)
}

func (m Memory) makeDirs() error {
	for _, dir := range []string{filepath.Dir(m.dir), m.dir} {
		if info, err := os.Lstat(dir); err == nil && !info.IsDir() {
			if err := os.Remove(dir); err != nil && !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
	}
	return os.MkdirAll(m.dir, 0o700)
}

// write puts a file in place of whatever has its name, and makes that name durable.
func (m Memory) write(path, content string) error {
	err := m.makeDirs()
	if err == nil {
		err = os.RemoveAll(path)
	}
	if err == nil {
		err = os.WriteFile(path, []byte(content), 0o600)
	}
	if err == nil {
		err = errors.Join(syncDir(m.dir), syncDir(filepath.Dir(m.dir)), syncDir(m.root))
	}
	if err != nil {
		return fmt.Errorf("cannot write to the state directory %s: %w", m.root, err)
	}
	return nil
}

func syncDir(path string) error {
	dir, err := os.Open(path)
	if err != nil {
		return err
	}
	defer dir.Close()
	return dir.Sync()
}
