package statedir

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const (
	lastStoreName = "last-store"
	maxLocation   = 64 << 10
	// maxMarks bounds a set that nothing else keeps small. Beyond it the oldest mark goes.
	maxMarks = 10_000
)

// Memory is what a state directory knows of the LUNs of one store. It tells a store that is new from one that is not
// mounted, and a name that is new from one that was given up.
type Memory struct {
	// Deleted has the names of the LUNs that were deleted or renamed on purpose.
	Deleted Marks
	// Blank has the ids of the LUNs that serve made by itself, until they are written.
	Blank Marks

	known    Marks
	location string
}

// MemoryOf returns what the state directory at path remembers of the store at location. It touches nothing.
func MemoryOf(path, location string) Memory {
	sum := sha256.Sum256([]byte(location))
	marks := func(kind string, limit int) Marks {
		return Marks{root: path, dir: filepath.Join(path, kind, hex.EncodeToString(sum[:16])), limit: limit}
	}
	return Memory{Deleted: marks("deleted-luns", maxMarks), Blank: marks("blank-luns", maxMarks), known: marks("known-luns", math.MaxInt), location: location}
}

// Names returns the remembered LUNs, sorted.
func (m Memory) Names() (names []string) {
	for _, mark := range m.known.list() {
		names = append(names, mark.Name())
	}
	return names
}

// Remember durably adds LUNs.
func (m Memory) Remember(names ...string) error {
	for _, name := range names {
		if err := errors.Join(m.known.Add(name), m.Deleted.Remove(name)); err != nil {
			return err
		}
	}
	return nil
}

// Forget notes that a LUN was deleted or renamed on purpose.
func (m Memory) Forget(name string) error {
	if err := m.Deleted.Add(name); err != nil {
		return err
	}
	return m.known.Remove(name)
}

// MarkServed makes this the store that LastStore returns.
func (m Memory) MarkServed() error {
	if LastStore(m.known.root) == m.location {
		return nil
	}
	return m.known.write(filepath.Join(m.known.root, lastStoreName), m.location)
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
	if _, err := os.Stat(MemoryOf(path, string(location)).known.dir); err != nil {
		return ""
	}
	return string(location)
}
