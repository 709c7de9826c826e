package chunkmap

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
)

const (
	maxName   = 255
	labelSize = 8 + 8 + 16 + 1 + maxName

	// The check word, the epoch and the position share a cache line, so their stores arrive in order.
	checkOffset    = 64
	labelOffset    = checkOffset + 8
	epochOffset    = labelOffset
	positionOffset = labelOffset + 8
	undoOffset     = 512
)

// Label says whose table this is, and how far it has followed that LUN's log.
type Label struct {
	LUN             [16]byte
	Epoch, Position uint64
	Name            string // at most 255 bytes
}

func encodeLabel(l Label) []byte {
	p := make([]byte, labelSize)
	le.PutUint64(p, l.Epoch)
	le.PutUint64(p[8:], l.Position)
	copy(p[16:], l.LUN[:])
	p[32] = byte(copy(p[33:], l.Name))
	return p
}

func decodeLabel(p []byte) Label {
	return Label{Epoch: le.Uint64(p), Position: le.Uint64(p[8:]), LUN: [16]byte(p[16:]), Name: string(p[33:][:p[32]])}
}

// checkWord returns the word that accepts either of two labels.
func checkWord(a, b []byte) uint64 {
	return uint64(crc32.Checksum(a, castagnoli)) | uint64(crc32.Checksum(b, castagnoli))<<32
}

func (t *Table) storedLabel() []byte { return t.mem.Bytes()[labelOffset:][:labelSize] }
func (t *Table) undoRecord() []byte  { return t.mem.Bytes()[undoOffset:][:8+labelSize] }

func (t *Table) labelIsWhole() bool {
	check, sum := t.mem.Bytes()[checkOffset:], crc32.Checksum(t.storedLabel(), castagnoli)
	return sum == le.Uint32(check) || sum == le.Uint32(check[4:])
}

// Label returns the table's label. That of a new table is zero.
func (t *Table) Label() Label { return t.label }

// SetLabel changes the label, wholly or not at all. A change of only the epoch or only the position is as cheap as
// a Put, and as durable. Any other syncs the table; if that fails, the label is changed but may not be durable.
func (t *Table) SetLabel(l Label) error {
	if len(l.Name) > maxName {
		return fmt.Errorf("the chunk table's name has %d bytes, and at most %d fit", len(l.Name), maxName)
	}
	old := t.label
	t.label = l
	sameLUN := l.LUN == old.LUN && l.Name == old.Name
	switch {
	case l == old:
	case sameLUN && l.Epoch == old.Epoch:
		t.setField(positionOffset, l.Position)
	case sameLUN && l.Position == old.Position:
		t.setField(epochOffset, l.Epoch)
	default:
		undo := slices.Concat(make([]byte, 8), t.storedLabel())
		le.PutUint32(undo, seal(undo))
		t.commit(undoOffset, undo)
		return errors.Join(t.mem.Sync(), t.replaceLabel(encodeLabel(l)))
	}
	return nil
}

func (t *Table) setField(off int, word uint64) {
	t.persist(checkOffset, checkWord(t.storedLabel(), encodeLabel(t.label)))
	t.persist(off, word)
}

func (t *Table) writeLabel(p []byte) {
	t.write(labelOffset, p)
	t.persist(checkOffset, checkWord(p, p))
}

// replaceLabel overwrites the label while the undo record covers it, and then retires that record.
func (t *Table) replaceLabel(p []byte) error {
	t.writeLabel(p)
	err := t.mem.Sync()
	t.persist(undoOffset, 0)
	return errors.Join(err, t.mem.Sync())
}

// rollBack undoes a change of the label that a crash cut short.
func (t *Table) rollBack() error {
	if undo := t.undoRecord(); sealed(undo) {
		return t.replaceLabel(undo[8:])
	}
	return nil
}
