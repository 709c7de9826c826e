// Package nvramsim is memory that forgets, for testing what lives on NVRAM or in a mapped file.
//
// A store first reaches only its cache line. WriteBack (on DAX) or Sync makes it durable. Until then the hardware
// may write the line at any moment, so a power cut keeps, of each line, the stores up to some point, with no order
// between lines. A change of size is not durable at once either. A seed makes every choice.
package nvramsim

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"sync"
	"syscall"
)

const lineSize = 64

type store struct {
	off  int
	word uint64
}

func (s store) apply(p []byte) { binary.LittleEndian.PutUint64(p[s.off:], s.word) }

// Memory is a chunkmap.Memory. Crash and Kill may be called at any time, from any goroutine.
type Memory struct {
	// Step, if not nil, is called before each store, write-back, sync and change of size.
	Step func()
	// Limit, if not 0, is the size beyond which the disk is full.
	Limit int

	dax     bool
	mu      sync.Mutex
	random  *rand.Rand
	live    []byte          // what the program sees
	durable []byte          // what is sure to survive
	cut     int             // the smallest size since the size was last durable
	pending map[int][]store // by line
}

// New returns empty memory. With dax, WriteBack works as on NVRAM; without, only Sync makes stores durable.
func New(seed uint64, dax bool) *Memory { return Holding(nil, seed, dax) }

// Holding is New with durable contents, which it copies.
func Holding(contents []byte, seed uint64, dax bool) *Memory {
	return &Memory{
		dax: dax, random: rand.New(rand.NewPCG(seed, 0)), pending: map[int][]store{},
		live: slices.Clone(contents), durable: slices.Clone(contents), cut: len(contents),
	}
}

// Crash returns what a power cut would leave now. The receiver goes on as if nothing had happened.
func (m *Memory) Crash() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	image, reach := slices.Clone(m.durable), m.cut
	if m.random.IntN(2) == 0 {
		image, reach = resized(image[:m.cut], len(m.live)), len(m.live)
	}
	for _, line := range slices.Sorted(maps.Keys(m.pending)) {
		stores := m.pending[line]
		for _, s := range stores[:m.random.IntN(len(stores)+1)] {
			if s.off+8 <= reach {
				s.apply(image)
			}
		}
	}
	return Holding(image, m.random.Uint64(), m.dax)
}

// Kill returns what the death of the process would leave now: every store, but none more durable than it was.
func (m *Memory) Kill() *Memory {
	m.mu.Lock()
	defer m.mu.Unlock()
	next := Holding(m.durable, m.random.Uint64(), m.dax)
	next.live, next.cut = slices.Clone(m.live), m.cut
	for line, stores := range m.pending {
		next.pending[line] = slices.Clone(stores)
	}
	return next
}

func resized(p []byte, size int) []byte {
	return append(p[:min(size, len(p))], make([]byte, max(size-len(p), 0))...)
}

// step runs the hook, and then takes the lock. It returns the function that releases it.
func (m *Memory) step() func() {
	if m.Step != nil {
		m.Step()
	}
	m.mu.Lock()
	return m.mu.Unlock
}

// Bytes returns the contents as the program sees them.
func (m *Memory) Bytes() []byte { return m.live }

// Resize cuts the memory short, or extends it with zeros.
func (m *Memory) Resize(size int) error {
	defer m.step()()
	if m.Limit != 0 && size > max(m.Limit, len(m.live)) {
		return syscall.ENOSPC
	}
	m.live, m.cut = resized(m.live, size), min(m.cut, size)
	maps.DeleteFunc(m.pending, func(line int, _ []store) bool { return line*lineSize >= size })
	return nil
}

// Store sets a word, in the cache only.
func (m *Memory) Store(off int, word uint64) {
	defer m.step()()
	if off%8 != 0 {
		panic("nvramsim: a store that is not aligned is not atomic")
	}
	s := store{off, word}
	s.apply(m.live)
	m.pending[off/lineSize] = append(m.pending[off/lineSize], s)
}

// WriteBack makes the lines of a range durable, on DAX. There MAP_SYNC has made the size durable too.
func (m *Memory) WriteBack(off, length int) {
	defer m.step()()
	if m.dax {
		m.settleSize()
		for line := off / lineSize; line*lineSize < off+length; line++ {
			m.settle(line)
		}
	}
}

// Sync makes everything durable.
func (m *Memory) Sync() error {
	defer m.step()()
	m.settleSize()
	for line := range m.pending {
		m.settle(line)
	}
	return nil
}

func (m *Memory) settleSize() {
	m.durable, m.cut = resized(m.durable[:m.cut], len(m.live)), len(m.live)
}

func (m *Memory) settle(line int) {
	for _, s := range m.pending[line] {
		s.apply(m.durable)
	}
	delete(m.pending, line)
}

// Persistence returns "dax" or "msync".
func (m *Memory) Persistence() string {
	if m.dax {
		return "dax"
	}
	return "msync"
}

// Close does nothing, so the memory can be opened again.
func (m *Memory) Close() error { return nil }
