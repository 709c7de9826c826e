package scsi

import (
	"bytes"
	"context"
)

const (
	// pieceSize is how much of a long range is held at a time.
	pieceSize = 256 << 10
	// maxVerify bounds a VERIFY that moves no data. Windows sends long ones
	// when it formats, whatever the maximum transfer length says.
	maxVerify = 1 << 30
)

// The BYTCHK field.
const (
	checkNothing   = 0
	checkEach      = 1
	checkOneSector = 3
)

func byteCheck(t *Task) byte { return t.CDB[1] >> 1 & 3 }

// readPieces reads the range of t through its scratch space, and gives f each
// piece with its offset in the range.
func readPieces(ctx context.Context, t *Task, f func(piece []byte, at int64) error) error {
	for at := int64(0); at < t.length; at += pieceSize {
		if t.Aborted() {
			return StatusTaskAborted
		}
		piece := t.scratch()[:min(pieceSize, t.length-at)]
		if err := t.unit.Medium.disk.Read(ctx, piece, t.off+at); err != nil {
			return err
		}
		if err := f(piece, at); err != nil {
			return err
		}
		t.gotOn.Store(true)
	}
	return nil
}

// compareRange checks the range of t against want, repeated as often as needed.
func compareRange(ctx context.Context, t *Task, want []byte) error {
	return readPieces(ctx, t, func(piece []byte, at int64) error {
		for len(piece) > 0 && len(want) > 0 {
			expected := want[at%int64(len(want)):]
			n := min(len(piece), len(expected))
			if !bytes.Equal(piece[:n], expected[:n]) {
				return miscompare(at + int64(firstDifference(piece, expected)))
			}
			piece, at = piece[n:], at+int64(n)
		}
		return nil
	})
}

func firstDifference(a, b []byte) (i int) {
	for a[i] == b[i] {
		i++
	}
	return i
}

// needPieces adds the scratch space for readPieces.
func needPieces(t *Task) { t.Space += int(min(t.length, pieceSize)) }

func decodeVerify(t *Task) error {
	limit := int64(maxVerify)
	if byteCheck(t) == checkEach {
		limit = MaxTransfer
	}
	err := decodeRange(t, limit)
	switch {
	case err != nil, byteCheck(t) == checkNothing:
	case byteCheck(t) == checkEach:
		err = t.expect(int(t.length))
	case byteCheck(t) == checkOneSector:
		err = t.expect(int(min(t.length, t.unit.SectorSize)))
	default:
		err = badCDB(1)
	}
	needPieces(t)
	return err
}

// verify is VERIFY (SBC-3, 5.29 to 5.31).
func verify(ctx context.Context, t *Task) error {
	return t.holding(ctx, t.unit.Medium, shared(t.off, t.length), func() error { return compareRange(ctx, t, t.data()) })
}

func decodeWriteAndVerify(t *Task) error {
	if byteCheck(t) > checkEach {
		return badCDB(1)
	}
	err := decodeWrite(t)
	needPieces(t)
	return err
}

// writeAndVerify is WRITE AND VERIFY (SBC-3, 5.36 to 5.38), which writes to the
// medium and not only to the cache.
func writeAndVerify(ctx context.Context, t *Task) error {
	if t.length == 0 {
		return nil
	}
	m := t.unit.Medium
	return t.holding(ctx, m, exclusive(t.off, t.length), func() error {
		if err := m.disk.Write(ctx, t.data(), t.off); err != nil {
			return err
		}
		if err := m.disk.Flush(ctx); err != nil {
			return err
		}
		return compareRange(ctx, t, t.data())
	})
}

func decodeOrWrite(t *Task) error {
	err := decodeWrite(t)
	needPieces(t)
	t.flush = mustBeDurable(t)
	return err
}

// orWrite is ORWRITE(16) (SBC-3, 5.6).
func orWrite(ctx context.Context, t *Task) error {
	if t.length == 0 {
		return nil
	}
	m, data := t.unit.Medium, t.data()
	return t.holding(ctx, m, exclusive(t.off, t.length), func() error {
		err := readPieces(ctx, t, func(piece []byte, at int64) error {
			for i, b := range piece {
				data[int(at)+i] |= b
			}
			return nil
		})
		if err == nil {
			err = t.commit() // a second run would set again what others have cleared since
		}
		if err != nil {
			return err
		}
		return m.disk.Write(ctx, data, t.off)
	})
}

func decodeCompareAndWrite(t *Task) error {
	// With another amount of data there is no telling where its second half starts.
	if length := int64(t.CDB[13]) * t.unit.SectorSize; length > maxCompare || int64(t.Offered) != 2*length {
		return badCDB(13)
	}
	if err := locate(t, t.u64(2), uint64(t.CDB[13]), 13, maxCompare); err != nil {
		return err
	}
	err := t.expect(t.Offered)
	needPieces(t)
	t.flush = mustBeDurable(t)
	return err
}

// compareAndWrite is COMPARE AND WRITE (SBC-3, 5.2). Its claim keeps every other
// command off the range from the read to the end of the write.
func compareAndWrite(ctx context.Context, t *Task) error {
	if t.length == 0 {
		return nil
	}
	m := t.unit.Medium
	store := m.disk.Write
	if t.unit.atomic() {
		store = m.disk.WriteAtomic
	}
	return t.holding(ctx, m, exclusive(t.off, t.length), func() error {
		if err := compareRange(ctx, t, t.data()[:t.length]); err != nil {
			return err
		}
		if err := t.commit(); err != nil {
			return err
		}
		return store(ctx, t.data()[t.length:], t.off)
	})
}
