package scsi

import (
	"context"
	"math"
	"slices"
)

// maxExtents bounds the descriptors in one answer to GET LBA STATUS.
const maxExtents = 256

func decodeUnmap(t *Task) error {
	if anchor := t.CDB[1]&1 != 0; anchor {
		return badCDB(1)
	}
	t.flush = !t.unit.writeCache()
	return t.expect(int(t.u16(7)))
}

// unmap is UNMAP (SBC-3, 5.28). It frees nothing unless every range is good.
func unmap(ctx context.Context, t *Task) error {
	const header, descriptor = 8, 16
	list := t.data()
	if len(list) == 0 {
		return nil
	}
	if len(list) < header {
		return errParameterListLength
	}
	count := min(int(be.Uint16(list[2:])), len(list)-header) / descriptor
	if count > maxUnmapDescriptors {
		return badParameter(2)
	}
	var ranges []claim
	for d := range slices.Chunk(list[header:header+count*descriptor], descriptor) {
		off, length, err := t.unit.span(be.Uint64(d), uint64(be.Uint32(d[8:])))
		if err != nil {
			return err
		}
		if length > 0 {
			ranges = append(ranges, exclusive(off, length))
		}
	}
	for _, r := range ranges {
		if err := deallocate(ctx, t, r); err != nil {
			return err
		}
	}
	return nil
}

func deallocate(ctx context.Context, t *Task, r claim) error {
	m := t.unit.Medium
	return t.holding(ctx, m, r, func() error { return m.disk.Unmap(ctx, r.off, r.end-r.off) })
}

func decodeWriteSame(t *Task) error {
	const anchor, unmapBit, obsolete, noData = 0x10, 0x08, 0x06, 0x01
	flags := t.CDB[1]
	if flags&(anchor|obsolete) != 0 || flags&unmapBit != 0 && !t.unit.thin() || flags&noData != 0 && len(t.command.usage) == 10 {
		return badCDB(1)
	}
	if err := decodeRange(t, maxWriteSame); err != nil {
		return err
	}
	if _, count, countAt := addressed(t); count == 0 { // WSNZ is set
		return badCDB(countAt)
	}
	if flags&noData == 0 {
		t.Wanted = int(t.unit.SectorSize)
	}
	if t.Offered != t.Wanted {
		return errInvalidFieldInIU
	}
	t.Takes, t.Space = t.Wanted, t.Wanted
	needPieces(t)
	t.flush = !t.unit.writeCache()
	return nil
}

// writeSame is WRITE SAME (SBC-3, 5.43 and 5.44). Zeros on a thin disk are
// unmapped, which reads the same; anything else is written, even with UNMAP set.
func writeSame(ctx context.Context, t *Task) error {
	sector, piece := t.data(), t.scratch()
	if t.unit.thin() && !slices.ContainsFunc(sector, func(b byte) bool { return b != 0 }) {
		return deallocate(ctx, t, exclusive(t.off, t.length))
	}
	clear(piece)
	for part := range slices.Chunk(piece, int(t.unit.SectorSize)) {
		copy(part, sector)
	}
	for at := int64(0); at < t.length; at += pieceSize {
		n := min(pieceSize, t.length-at)
		if err := transfer(ctx, t, t.unit.Medium.disk.Write, piece[:n], exclusive(t.off+at, n)); err != nil {
			return err
		}
	}
	return nil
}

// getLBAStatus is GET LBA STATUS (SBC-3, 5.4).
func getLBAStatus(ctx context.Context, t *Task) error {
	const header, descriptor, deallocated = 8, 16, 1
	u, lba, allocation := t.unit, t.u64(2), t.u32(10)
	end := u.sectors()
	if lba >= end {
		return errLBAOutOfRange
	}
	b := make([]byte, header)
	for range min(max((int64(allocation)-header)/descriptor, 1), maxExtents) {
		count, mapped, err := u.extent(ctx, lba, min(end-lba, math.MaxUint32&^7))
		if err != nil {
			return err
		}
		b = append(be.AppendUint32(be.AppendUint64(b, lba), uint32(count)), bit(!mapped, deallocated), 0, 0, 0)
		if lba += count; lba == end {
			break
		}
	}
	be.PutUint32(b, uint32(len(b)-4))
	return t.reply(b, allocation)
}

// extent returns the run of at most limit sectors at lba. A sector of which any
// part is mapped is mapped.
func (u *Unit) extent(ctx context.Context, lba, limit uint64) (count uint64, mapped bool, err error) {
	length, mapped, err := u.Medium.disk.Extent(ctx, int64(lba)*u.SectorSize, int64(limit)*u.SectorSize)
	if length < u.SectorSize {
		return 1, true, err
	}
	return min(uint64(length/u.SectorSize), limit), mapped, err
}
