package scsi

import (
	"bytes"
	"context"
	"slices"
)

// The shape and the limits of an EXTENDED COPY(LID1) parameter list (SPC-4, 6.4).
const (
	copyHeaderSize = 16

	targetByIdentity = 0xe4
	targetSize       = 32
	maxCopyTargets   = 8

	segmentBlockToBlock = 0x02
	segmentSize         = 28
	maxCopySegments     = 32

	maxCopyList = maxCopyTargets*targetSize + maxCopySegments*segmentSize
	// copyPiece is how much is read before it is written.
	copyPiece = 1 << 20
)

var (
	errCopyAborted     error = sense{key: keyCopyAborted}
	errCopyUnreachable error = sense{key: keyCopyAborted, code: 0x0804} // UNREACHABLE COPY TARGET
	errCopyNoDevice    error = sense{key: keyCopyAborted, code: 0x0d02} // COPY TARGET DEVICE NOT REACHABLE
	errCopyInexact     error = sense{key: keyCopyAborted, code: 0x260a} // UNEXPECTED INEXACT SEGMENT
)

// segment is one range to copy, in bytes.
type segment struct {
	from, to       *Unit
	source, target int64
	length         int64
}

func decodeExtendedCopy(t *Task) error {
	length := t.u32(10)
	if length > 0 && length < copyHeaderSize || length > 2*maxCopyList {
		return errParameterListLength
	}
	err := t.expect(int(length))
	t.Space += copyPiece
	return err
}

// extendedCopy is EXTENDED COPY(LID1), between units of this server. It copies
// nothing unless the whole list is good and allowed.
func extendedCopy(ctx context.Context, t *Task) error {
	list := t.data()
	if len(list) == 0 {
		return nil
	}
	segments, err := parseCopy(t, list)
	if err != nil {
		return err
	}
	if overwritesItsSource(segments) {
		if err := t.commit(); err != nil {
			return err
		}
	}
	const noListID = 3
	var progress copyProgress
	record := func() {
		if list[1]>>3&3 != noListID {
			t.nexus.copies.set(t.Unit, list[0], progress)
		}
	}
	defer record()
	for _, s := range segments {
		record()
		progress.segments++
		if err := copySegment(ctx, t, s); err != nil {
			progress.status = copyFailed
			return err
		}
		progress.bytes += s.length
	}
	progress.status = copySucceeded
	return nil
}

// overwritesItsSource reports whether a second run of a copy would read other data than the first.
func overwritesItsSource(segments []segment) bool {
	return slices.ContainsFunc(segments, func(w segment) bool {
		return slices.ContainsFunc(segments, func(r segment) bool {
			return w.to.Medium == r.from.Medium && w.target < r.source+r.length && r.source < w.target+w.length
		})
	})
}

func parseCopy(t *Task, list []byte) ([]segment, error) {
	targetBytes, segmentBytes := int64(be.Uint16(list[2:])), int64(be.Uint32(list[8:]))
	inline := be.Uint32(list[12:])
	if all := targetBytes + segmentBytes; all > maxCopyList || copyHeaderSize+all+int64(inline) > int64(len(list)) {
		return nil, errParameterListLength
	}
	if inline != 0 {
		return nil, badParameter(12)
	}
	list = list[copyHeaderSize:]
	units, err := parseCopyTargets(t, list[:targetBytes])
	if err != nil {
		return nil, err
	}
	var segments []segment
	for d := range slices.Chunk(list[targetBytes:targetBytes+segmentBytes], segmentSize) {
		switch {
		case d[0] != segmentBlockToBlock:
			return nil, errUnsupportedSegmentType
		case len(d) < segmentSize || be.Uint16(d[2:]) != segmentSize-4:
			return nil, errParameterListLength
		case segmentBytes > maxCopySegments*segmentSize:
			return nil, errTooManySegmentDescriptors
		}
		s, err := parseSegment(d, units)
		if err == nil {
			err = s.permitted(t.nexus)
		}
		if err != nil {
			return nil, err
		}
		segments = append(segments, s)
	}
	return segments, nil
}

// parseCopyTargets returns the unit of each descriptor, or nil for one that this
// session may not use: it cannot tell those from units that do not exist.
func parseCopyTargets(t *Task, list []byte) ([]*Unit, error) {
	const nullDevice, deviceType = 0x20, 0x1f
	if len(list) > maxCopyTargets*targetSize {
		return nil, errTooManyTargetDescriptors
	}
	var units []*Unit
	for d := range slices.Chunk(list, targetSize) {
		at := copyHeaderSize + len(units)*targetSize
		switch {
		case d[0] != targetByIdentity:
			return nil, errUnsupportedTargetType
		case len(d) < targetSize:
			return nil, errParameterListLength
		}
		var u *Unit
		if d[1]&(nullDevice|deviceType) == 0 && d[5]&0x3f == designatorNAA && d[7] == 16 {
			u = findUnit(t, d[8:24])
		}
		if size := int64(be.Uint32(d[28:]) & 0xffffff); u != nil && size != 0 && size != u.SectorSize {
			return nil, badParameter(at + 29)
		}
		units = append(units, u)
	}
	return units, nil
}

func findUnit(t *Task, naa []byte) *Unit {
	if bytes.Equal(t.unit.Identity.naa[:], naa) {
		return t.unit
	}
	for _, p := range append([]*Port{t.nexus.port}, t.nexus.session.Reachable()...) {
		units := p.currentUnits()
		if i := slices.IndexFunc(units, func(u Unit) bool { return bytes.Equal(u.Identity.naa[:], naa) }); i >= 0 {
			return &units[i]
		}
	}
	return nil
}

func parseSegment(d []byte, units []*Unit) (s segment, err error) {
	from, to := int(be.Uint16(d[4:])), int(be.Uint16(d[6:]))
	if from >= len(units) || to >= len(units) {
		return s, errCopyUnreachable
	}
	if s.from, s.to = units[from], units[to]; s.from == nil || s.to == nil {
		return s, errCopyNoDevice
	}
	counted := s.from
	if destinationCount := d[1]&0x02 != 0; destinationCount {
		counted = s.to
	}
	s.length = int64(be.Uint16(d[10:])) * counted.SectorSize
	if s.length%s.from.SectorSize != 0 || s.length%s.to.SectorSize != 0 {
		return s, errCopyInexact
	}
	if s.source, _, err = s.from.span(be.Uint64(d[12:]), uint64(s.from.inSectors(s.length))); err != nil {
		return s, errCopyAborted
	}
	if s.target, _, err = s.to.span(be.Uint64(d[20:]), uint64(s.to.inSectors(s.length))); err != nil {
		return s, errCopyAborted
	}
	return s, nil
}

func (s segment) permitted(n *Nexus) error {
	if err := s.from.permits(n, accessRead); err != nil {
		return err
	}
	return s.to.permits(n, accessWrite)
}

func copySegment(ctx context.Context, t *Task, s segment) error {
	for _, u := range []*Unit{s.from, s.to} {
		if !u.Medium.enter() {
			return errCopyNoDevice
		}
		defer u.Medium.leave()
	}
	// Where the ranges overlap, each byte must be read before it is overwritten.
	backwards := s.from.Medium == s.to.Medium && s.source < s.target && s.target < s.source+s.length
	for done := int64(0); done < s.length; done += copyPiece {
		piece, at := t.scratch()[:min(copyPiece, s.length-done)], done
		if backwards {
			at = s.length - done - int64(len(piece))
		}
		if err := movePiece(ctx, t, s, piece, at); err != nil {
			return err
		}
		t.gotOn.Store(true)
	}
	if !s.to.writeCache() {
		return s.to.Medium.disk.Flush(ctx)
	}
	return nil
}

func movePiece(ctx context.Context, t *Task, s segment, piece []byte, at int64) error {
	from, to, n := s.from.Medium, s.to.Medium, int64(len(piece))
	err := t.holding(ctx, from, shared(s.source+at, n), func() error { return from.disk.Read(ctx, piece, s.source+at) })
	if err != nil {
		return err
	}
	return t.holding(ctx, to, exclusive(s.target+at, n), func() error {
		// A PREEMPT AND ABORT on the other unit does not abort this task.
		if err := s.permitted(t.nexus); err != nil {
			return err
		}
		return to.disk.Write(ctx, piece, s.target+at)
	})
}
