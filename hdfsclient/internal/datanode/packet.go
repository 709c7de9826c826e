package datanode

import (
	"bufio"
	"encoding/binary"
	"errors"

	"google.golang.org/protobuf/encoding/protowire"
)

// A packet is: a 32-bit length (of itself, the checksums and the data), the header's 16-bit length, the header,
// a checksum for each chunk, and the data. The header is a PacketHeaderProto, coded by hand because it is hot.
type packetHeader struct {
	offset, seqno int64
	last, sync    bool
	dataSize      int
	sumsSize      int
}

const (
	prefixSize = 6
	maxPacket  = 16 << 20 // PacketReceiver.MAX_PACKET_SIZE
)

// The fields of PacketHeaderProto.
const (
	fieldOffset = iota + 1
	fieldSeqno
	fieldLast
	fieldDataSize
	fieldSync
)

var errBadPacket = errors.New("malformed packet")

func (h packetHeader) append(b []byte) []byte {
	b = append(binary.BigEndian.AppendUint32(b, uint32(4+h.sumsSize+h.dataSize)), 0, 0)
	start := len(b)
	b = protowire.AppendFixed64(protowire.AppendTag(b, fieldOffset, protowire.Fixed64Type), uint64(h.offset))
	b = protowire.AppendFixed64(protowire.AppendTag(b, fieldSeqno, protowire.Fixed64Type), uint64(h.seqno))
	b = append(protowire.AppendTag(b, fieldLast, protowire.VarintType), byte(protowire.EncodeBool(h.last)))
	b = protowire.AppendFixed32(protowire.AppendTag(b, fieldDataSize, protowire.Fixed32Type), uint32(h.dataSize))
	if h.sync {
		b = append(protowire.AppendTag(b, fieldSync, protowire.VarintType), 1)
	}
	binary.BigEndian.PutUint16(b[start-2:], uint16(len(b)-start))
	return b
}

func readPacketHeader(r *bufio.Reader) (h packetHeader, err error) {
	b, err := r.Peek(prefixSize)
	if err != nil {
		return h, err
	}
	payload, size := int(binary.BigEndian.Uint32(b)), prefixSize+int(binary.BigEndian.Uint16(b[4:]))
	if b, err = r.Peek(size); err != nil {
		return h, err
	}
	for b = b[prefixSize:]; len(b) > 0; {
		number, kind, tag := protowire.ConsumeTag(b)
		if tag < 0 {
			return h, errBadPacket
		}
		n := protowire.ConsumeFieldValue(number, kind, b[tag:])
		if n < 0 {
			return h, errBadPacket
		}
		h.set(number, b[tag:tag+n])
		b = b[tag+n:]
	}
	h.sumsSize = payload - 4 - h.dataSize
	if payload > maxPacket || h.dataSize < 0 || h.sumsSize < 0 {
		return h, errBadPacket
	}
	_, err = r.Discard(size)
	return h, err
}

func (h *packetHeader) set(number protowire.Number, value []byte) {
	var padded [8]byte
	copy(padded[:], value)
	x := int64(binary.LittleEndian.Uint64(padded[:]))
	switch number {
	case fieldOffset:
		h.offset = x
	case fieldSeqno:
		h.seqno = x
	case fieldLast:
		h.last = x != 0
	case fieldDataSize:
		h.dataSize = int(x)
	case fieldSync:
		h.sync = x != 0
	}
}
