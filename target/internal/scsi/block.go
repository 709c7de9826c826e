package scsi

import "context"

// Flags in byte 1 of most block commands.
const (
	flagProtect = 0xe0 // RDPROTECT and the like: there is no protection information
	flagFUA     = 0x08
)

// addressed returns the sectors that a CDB of the usual layout names, and the
// position of its length field.
func addressed(t *Task) (lba, count uint64, countAt int) {
	switch len(t.command.usage) {
	case 6:
		return uint64(t.u32(0) & 0x1fffff), uint64(t.CDB[4]-1) + 1, 4 // 0 means 256
	case 10:
		return uint64(t.u32(2)), uint64(t.u16(7)), 7
	case 12:
		return uint64(t.u32(2)), uint64(t.u32(6)), 6
	}
	return t.u64(2), uint64(t.u32(10)), 10
}

// flagsOf returns byte 1 of the CDB, which a 6-byte one uses for the address.
func flagsOf(t *Task) byte { return bit(len(t.command.usage) > 6, t.CDB[1]) }

// locate sets the range of t, which may be at most limit bytes.
func locate(t *Task, lba, count uint64, countAt int, limit int64) (err error) {
	if flagsOf(t)&flagProtect != 0 {
		return badCDB(1)
	}
	if t.off, t.length, err = t.unit.span(lba, count); err == nil && t.length > limit {
		return badCDB(countAt)
	}
	return err
}

func decodeRange(t *Task, limit int64) error {
	lba, count, countAt := addressed(t)
	return locate(t, lba, count, countAt, limit)
}

// mustBeDurable reports whether a write must be on the medium when it is answered.
func mustBeDurable(t *Task) bool { return flagsOf(t)&flagFUA != 0 || !t.unit.writeCache() }

// expectSectors declares the data of a write. If the initiator offers fewer
// sectors than the CDB names, those are written, and the transport reports the
// rest as a residual (RFC 7143, 11.4.5.2).
func expectSectors(t *Task) error {
	t.Wanted = int(t.length)
	t.length = min(t.length, int64(t.Offered))
	if t.length%t.unit.SectorSize != 0 {
		return errInvalidFieldInIU
	}
	t.Takes, t.Space = int(t.length), int(t.length)
	return nil
}

func decodeRead(t *Task) error {
	if err := decodeRange(t, MaxTransfer); err != nil {
		return err
	}
	t.Space = int(t.length)
	// FUA asks for what is on the medium, so what is returned must get there.
	t.flush = flagsOf(t)&flagFUA != 0 && t.unit.writeCache()
	return nil
}

func tryRead(t *Task) bool {
	t.In = t.scratch()
	return attempt(t, t.unit.Medium.disk.TryRead, t.In, shared(t.off, t.length))
}

// read is READ (SBC-3, 5.11 to 5.14).
func read(ctx context.Context, t *Task) error {
	t.In = t.scratch()
	return transfer(ctx, t, t.unit.Medium.disk.Read, t.In, shared(t.off, t.length))
}

func decodeWrite(t *Task) error {
	if err := decodeRange(t, MaxTransfer); err != nil {
		return err
	}
	return expectSectors(t)
}

func tryWrite(t *Task) bool {
	t.flush = mustBeDurable(t)
	return attempt(t, t.unit.Medium.disk.TryWrite, t.data(), exclusive(t.off, t.length))
}

// write is WRITE (SBC-3, 5.32 to 5.35).
func write(ctx context.Context, t *Task) error {
	disk := &t.unit.Medium.disk
	t.flush = mustBeDurable(t) && !disk.Durable
	return transfer(ctx, t, disk.Write, t.data(), exclusive(t.off, t.length))
}

// attempt is transfer without waiting. move may be nil.
func attempt(t *Task, move func([]byte, int64) bool, p []byte, c claim) bool {
	claims := &t.unit.Medium.claims
	if t.claim = c; move == nil || len(p) == 0 || !claims.try(&t.claim) {
		return false
	}
	defer claims.release(&t.claim)
	return !t.Aborted() && move(p, c.off)
}

// transfer reads or writes p under the claim c.
func transfer(ctx context.Context, t *Task, move func(context.Context, []byte, int64) error, p []byte, c claim) error {
	if len(p) == 0 {
		return nil
	}
	return t.holding(ctx, t.unit.Medium, c, func() error { return move(ctx, p, c.off) })
}

// decodeSynchronize decodes SYNCHRONIZE CACHE (SBC-3, 5.26 and 5.27). The whole
// disk is flushed, and before the answer even with IMMED, which leaves no way to
// report a failure.
func decodeSynchronize(t *Task) error {
	lba, count, _ := addressed(t)
	_, _, err := t.unit.span(lba, count)
	t.flush = !t.unit.Medium.disk.ReadOnly
	return err
}

func trySynchronize(*Task) bool                { return true }
func synchronize(context.Context, *Task) error { return nil }

func decodeWriteAtomic(t *Task) error {
	if t.u16(10) != 0 { // ATOMIC BOUNDARY
		return badCDB(10)
	}
	if err := locate(t, t.u64(2), uint64(t.u16(12)), 12, maxAtomic); err != nil {
		return err
	}
	t.flush = mustBeDurable(t)
	return t.expect(int(t.length))
}

// writeAtomic is WRITE ATOMIC(16) (SBC-4, 5.48).
func writeAtomic(ctx context.Context, t *Task) error {
	return transfer(ctx, t, t.unit.Medium.disk.WriteAtomic, t.data(), exclusive(t.off, t.length))
}

func decodePrefetch(t *Task) error {
	lba, count, _ := addressed(t)
	if count == 0 { // to the end
		count = t.unit.sectors() - min(lba, t.unit.sectors())
	}
	off, length, err := t.unit.span(lba, count)
	if immediate := t.CDB[1]&0x02 != 0; !immediate {
		t.off, t.length = off, min(length, MaxTransfer)
		t.Space = int(min(t.length, pieceSize))
	}
	return err
}

// prefetch is PRE-FETCH (SBC-3, 5.8 and 5.9). It reads the start of the range, so
// that the disk caches it. GOOD, unlike CONDITION MET, promises no more.
func prefetch(ctx context.Context, t *Task) error {
	return readPieces(ctx, t, func([]byte, int64) error { return nil })
}
