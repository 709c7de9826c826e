package chunkmap

import (
	"encoding/binary"
	"hash/crc32"
)

const (
	pageSize     = 4096
	recordSize   = 32
	pageSlots    = pageSize / recordSize
	regionChunks = pageSlots - 1 // one slot is always free for an update
	commitFlag   = 1
)

var (
	le         = binary.LittleEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Entry describes the file that holds a chunk. The table gives the fields no meaning, but File is never 0.
type Entry struct {
	File                    uint64
	Size, Blocks, Directory uint32
}

// seal returns the first four bytes of a committed record: its flag, and the checksum of the rest.
func seal(p []byte) uint32 { return crc32.Checksum(p[4:], castagnoli) | commitFlag }

func sealed(p []byte) bool { return le.Uint32(p) == seal(p) }

type record [recordSize]byte

func (r *record) committed() bool { return r[0]&commitFlag != 0 }
func (r *record) chunk() uint64   { return le.Uint64(r[8:]) }

func (r *record) entry() Entry {
	return Entry{File: le.Uint64(r[16:]), Size: le.Uint32(r[24:]), Blocks: le.Uint32(r[28:]), Directory: le.Uint32(r[4:])}
}

func (r *record) encode(chunk uint64, e Entry) {
	le.PutUint32(r[4:], e.Directory)
	le.PutUint64(r[8:], chunk)
	le.PutUint64(r[16:], e.File)
	le.PutUint32(r[24:], e.Size)
	le.PutUint32(r[28:], e.Blocks)
	le.PutUint32(r[:], seal(r[:]))
}

// page is the slots of one region. A search starts at the chunk's home slot, where it usually ends.
type page [pageSize]byte

func (p *page) record(slot int) *record { return (*record)(p[slot*recordSize:]) }

func (p *page) find(chunk uint64) (slot int, ok bool) {
	for i := range pageSlots {
		slot = (int(chunk%regionChunks) + i) % pageSlots
		if r := p.record(slot); r.chunk() == chunk && r.committed() {
			return slot, true
		}
	}
	return 0, false
}

func (p *page) vacancy(chunk uint64) int {
	slot := int(chunk % regionChunks)
	for p.record(slot).committed() {
		slot = (slot + 1) % pageSlots
	}
	return slot
}

func (p *page) empty() bool {
	for slot := range pageSlots {
		if p.record(slot).committed() {
			return false
		}
	}
	return true
}

// inOrder returns, for each chunk of the region, its slot plus one, or 0 if it has no record.
func (p *page) inOrder() (slots [regionChunks]uint8) {
	for slot := range pageSlots {
		if r := p.record(slot); r.committed() {
			slots[r.chunk()%regionChunks] = uint8(slot + 1)
		}
	}
	return slots
}
