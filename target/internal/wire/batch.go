package wire

import (
	"encoding/binary"
	"hash/crc32"
	"io"
	"net"

	"github.com/hdfslun/hdfslun/internal/base/socket"
)

// keepArena is the largest arena that is kept for the next batch.
const keepArena = 64 << 10

// Batch is PDUs on their way out. The zero value is empty.
type Batch struct {
	// arena has the headers and copied data. When it grows, the vectors that
	// point into its old memory stay good: those bytes are never changed.
	arena   []byte
	covered int // how much of arena is in vectors
	vectors net.Buffers
	writing net.Buffers // a field, so that it need not be allocated
	lent    int
}

// Len returns the number of bytes in b.
func (b *Batch) Len() int { return len(b.arena) + b.lent }

// Copied returns how many of them b holds itself.
func (b *Batch) Copied() int { return len(b.arena) }

// Add appends a PDU, with a copy of data.
func (b *Batch) Add(d Digests, h *Header, data []byte) {
	b.addHeader(d, h, len(data))
	b.arena = append(b.arena, data...)
	b.addTrailer(d, b.arena[len(b.arena)-len(data):])
}

// Lend appends a PDU whose data must stay as it is until Flush returns.
func (b *Batch) Lend(d Digests, h *Header, data []byte) {
	b.addHeader(d, h, len(data))
	b.vectors = append(b.vectors, b.arena[b.covered:], data)
	b.covered = len(b.arena)
	b.lent += len(data)
	b.addTrailer(d, data)
}

func (b *Batch) addHeader(d Digests, h *Header, length int) {
	binary.BigEndian.PutUint32(h[4:], uint32(length))
	b.arena = append(b.arena, h[:]...)
	if d.Header {
		b.arena = binary.LittleEndian.AppendUint32(b.arena, crc32.Checksum(b.arena[len(b.arena)-len(h):], castagnoli))
	}
}

func (b *Batch) addTrailer(d Digests, data []byte) {
	end := len(b.arena)
	b.arena = append(b.arena, "\x00\x00\x00"[:padding(len(data))]...)
	if d.Data && len(data) > 0 {
		sum := crc32.Update(crc32.Checksum(data, castagnoli), castagnoli, b.arena[end:])
		b.arena = binary.LittleEndian.AppendUint32(b.arena, sum)
	}
}

// Flush writes b, with one vectored call if w is a socket, and empties it.
func (b *Batch) Flush(w io.Writer) error {
	if b.covered < len(b.arena) {
		b.vectors = append(b.vectors, b.arena[b.covered:])
	}
	b.writing = b.vectors
	err := socket.WriteAll(w, &b.writing)
	clear(b.vectors)
	*b = Batch{arena: b.arena[:0], vectors: b.vectors[:0]}
	if cap(b.arena) > keepArena {
		*b = Batch{}
	}
	return err
}
