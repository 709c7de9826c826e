package scsi

import "sync"

// The COPY MANAGER STATUS, after 0 for a copy in progress.
const (
	copySucceeded = 1
	copyFailed    = 2
)

type copyProgress struct {
	status   byte
	segments uint16
	bytes    int64
}

// copyResults holds the latest copy of a nexus under each list identifier.
type copyResults struct {
	mu   sync.Mutex
	byID map[byte]copyResult
}

type copyResult struct {
	unit uint16
	copyProgress
}

func (r *copyResults) set(unit uint16, id byte, p copyProgress) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.byID == nil {
		r.byID = make(map[byte]copyResult)
	}
	r.byID[id] = copyResult{unit, p}
}

func (r *copyResults) get(unit uint16, id byte) (copyProgress, bool) {
	r.mu.Lock()
	defer r.mu.Unlock()
	result, ok := r.byID[id]
	return result.copyProgress, ok && result.unit == unit
}

// copyStatus is RECEIVE COPY STATUS(LID1) (SPC-4, 6.25).
func copyStatus(t *Task) error {
	p, ok := t.nexus.copies.get(t.Unit, t.CDB[2])
	if !ok {
		return badCDB(2)
	}
	b := be.AppendUint16([]byte{0, 0, 0, 8, p.status}, p.segments)
	if p.bytes < 1<<32 {
		b = be.AppendUint32(append(b, 0), uint32(p.bytes))
	} else {
		b = be.AppendUint32(append(b, 1), uint32(p.bytes>>10)) // in KiB
	}
	return t.reply(b, t.u32(10))
}

// copyParameters is RECEIVE COPY OPERATING PARAMETERS (SPC-4, 6.22).
func copyParameters(t *Task) error {
	b := make([]byte, 44)
	b[4] = 0x01 // SNLID
	be.PutUint16(b[8:], maxCopyTargets)
	be.PutUint16(b[10:], maxCopySegments)
	be.PutUint32(b[12:], maxCopyList)
	be.PutUint32(b[16:], uint32(0xffff*t.unit.SectorSize)) // all that a segment can name
	be.PutUint16(b[34:], 255)                              // concurrent copies, in all
	b[36] = 255                                            // and with a list identifier
	b[37] = 12 - t.unit.physicalExponent()                 // the granularity: one sector
	b[43] = 2
	b = append(b, segmentBlockToBlock, targetByIdentity)
	be.PutUint32(b, uint32(len(b)-4))
	return t.reply(b, t.u32(10))
}

// thirdPartyCopy is the Third-party Copy page (SPC-4, 7.8.17).
func thirdPartyCopy() (b []byte) {
	add := func(kind uint16, body ...byte) {
		body = append(body, make([]byte, -len(body)&3)...)
		b = append(be.AppendUint16(be.AppendUint16(b, kind), uint16(len(body))), body...)
	}
	add(0x0001, 7, 0x83, 1, 0x00, 0x84, 2, 0x00, 0x03) // Supported Commands
	limits := make([]byte, 28)
	be.PutUint16(limits[4:], maxCopyTargets)
	be.PutUint16(limits[6:], maxCopySegments)
	be.PutUint32(limits[8:], maxCopyList)
	add(0x0004, limits...)                                // Parameter Data
	add(0x0008, 2, segmentBlockToBlock, targetByIdentity) // Supported Descriptors
	general := make([]byte, 32)
	be.PutUint32(general, 255)
	be.PutUint32(general[4:], 255)
	add(0x8001, general...) // General Copy Operations
	return b
}
