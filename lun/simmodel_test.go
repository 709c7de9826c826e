package lun

import (
	"encoding/binary"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// stamp numbers the writes of a simulation. A sector holds its own number and its write's stamp; 0 is zeros.
type stamp uint64

func fillSectors(p []byte, first int, s stamp) {
	for i := 0; i < len(p); i += 8 {
		word := uint64(s)<<20 | uint64(first+i/sector)
		if s%2 == 1 && i%sector > 0 { // half of the writes do not compress
			word = (word + uint64(i%sector)) * 0x9e3779b97f4a7c15
			word ^= word >> 29
		}
		binary.LittleEndian.PutUint64(p[i:], word)
	}
}

func readStamp(p []byte, number int) (stamp, error) {
	if format.IsZero(p) {
		return 0, nil
	}
	s, want := stamp(binary.LittleEndian.Uint64(p)>>20), make([]byte, sector)
	if fillSectors(want, number, s); !slices.Equal(p, want) {
		return 0, fmt.Errorf("sector %d holds bytes that were never written there", number)
	}
	return s, nil
}

// sectorModel is what a sector may hold.
type sectorModel struct {
	now       []stamp // while the gateway lives: several after a write that failed
	afterLoss []stamp // once it is lost: the flushed value, and any since
	promised  []stamp // the last write that was acknowledged, and any since; a read of one acknowledges nothing
}

// diskModel is what the promises allow a disk to hold.
type diskModel struct {
	sectors []sectorModel
	atomics map[stamp][2]int // the sectors of each atomic write since the last flush
}

func newDiskModel(sectors int) *diskModel {
	m := &diskModel{sectors: make([]sectorModel, sectors), atomics: map[stamp][2]int{}}
	for i := range m.sectors {
		m.sectors[i] = sectorModel{[]stamp{0}, []stamp{0}, []stamp{0}}
	}
	return m
}

// frozen returns the model of a snapshot, which is flushed and shares nothing with this one.
func (m *diskModel) frozen() *diskModel {
	c := newDiskModel(len(m.sectors))
	for i, s := range m.sectors {
		c.sectors[i] = sectorModel{slices.Clone(s.now), slices.Clone(s.now), slices.Clone(s.now)}
	}
	return c
}

func (m *diskModel) wrote(first, count int, s stamp, acknowledged bool) {
	for i := first; i < first+count; i++ {
		sm := &m.sectors[i]
		if acknowledged {
			sm.now, sm.promised = sm.now[:0], sm.promised[:0]
		}
		sm.now, sm.afterLoss, sm.promised = append(sm.now, s), append(sm.afterLoss, s), append(sm.promised, s)
	}
}

func (m *diskModel) flushed(first, count int) {
	for i := first; i < first+count; i++ {
		m.sectors[i].afterLoss = slices.Clone(m.sectors[i].now)
	}
}

// observe checks a read. With lost, it is the first since staged writes may have been dropped, and it reports
// whether an acknowledged one was.
func (m *diskModel) observe(p []byte, first int, lost bool) (dropped bool, err error) {
	for i := range len(p) / sector {
		sm := &m.sectors[first+i]
		s, err := readStamp(p[i*sector:][:sector], first+i)
		if err != nil {
			return false, err
		}
		if !slices.Contains(sm.now, s) && (!lost || !slices.Contains(sm.afterLoss, s)) {
			return false, fmt.Errorf("sector %d holds write %d, not one of %v (or, if the gateway was lost, %v)", first+i, s, sm.now, sm.afterLoss)
		}
		if !slices.Contains(sm.promised, s) {
			dropped, sm.promised = true, append(sm.promised, s)
		}
		sm.now = append(sm.now[:0], s)
	}
	return dropped, nil
}

// checkAtomics follows a read of the whole disk.
func (m *diskModel) checkAtomics() error {
	for s, span := range m.atomics {
		sectors := m.sectors[span[0]:span[1]]
		landed := slices.ContainsFunc(sectors, func(sm sectorModel) bool { return sm.now[0] == s })
		older := slices.ContainsFunc(sectors, func(sm sectorModel) bool { return sm.now[0] != 0 && sm.now[0] < s })
		if landed && older {
			return fmt.Errorf("atomic write %d to sectors %v is torn", s, span)
		}
	}
	clear(m.atomics)
	return nil
}
