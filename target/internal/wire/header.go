package wire

import (
	"encoding/binary"
	"hash/crc32"
)

// Opcode is the kind of a PDU (RFC 7143, 11.2.1.2).
type Opcode byte

// From the initiator.
const (
	NOPOut        Opcode = 0x00
	SCSICommand   Opcode = 0x01
	TaskRequest   Opcode = 0x02
	LoginRequest  Opcode = 0x03
	TextRequest   Opcode = 0x04
	DataOut       Opcode = 0x05
	LogoutRequest Opcode = 0x06
)

// From the target.
const (
	NOPIn          Opcode = 0x20
	SCSIResponse   Opcode = 0x21
	TaskResponse   Opcode = 0x22
	LoginResponse  Opcode = 0x23
	TextResponse   Opcode = 0x24
	DataIn         Opcode = 0x25
	LogoutResponse Opcode = 0x26
	R2T            Opcode = 0x31
	Reject         Opcode = 0x3f
)

// Flags in byte 1. Which apply depends on the opcode.
const (
	Final     = 0x80
	Transit   = 0x80
	Continue  = 0x40
	Read      = 0x40
	Write     = 0x20
	Overflow  = 0x04
	Underflow = 0x02
	HasStatus = 0x01
)

// Field is the position of a 32-bit field. Which apply depends on the opcode.
type Field int

// The fields.
const (
	InitiatorTaskTag  Field = 16
	TargetTransferTag Field = 20
	ExpectedLength    Field = 20
	ReferencedTaskTag Field = 20
	CmdSN             Field = 24
	StatSN            Field = 24
	ExpStatSN         Field = 28
	ExpCmdSN          Field = 28
	MaxCmdSN          Field = 32
	RefCmdSN          Field = 32
	DataSN            Field = 36
	R2TSN             Field = 36
	ExpDataSN         Field = 36
	BufferOffset      Field = 40
	ResidualCount     Field = 44
	DesiredLength     Field = 44
)

// NoTag is the reserved value of both kinds of tag.
const NoTag = 0xffffffff

// Header is the Basic Header Segment.
type Header [48]byte

// NewHeader returns the header of a PDU about the task with that tag.
func NewHeader(op Opcode, flags byte, tag uint32) Header {
	h := Header{byte(op), flags}
	h.Set(InitiatorTaskTag, tag)
	return h
}

// Opcode returns the kind of the PDU.
func (h *Header) Opcode() Opcode { return Opcode(h[0] & 0x3f) }

// Immediate reports whether the PDU stands outside the command window.
func (h *Header) Immediate() bool { return h[0]&0x40 != 0 }

// Has reports whether a flag is set.
func (h *Header) Has(flag byte) bool { return h[1]&flag != 0 }

// DataLength returns the length of the data segment, without padding.
func (h *Header) DataLength() int { return int(binary.BigEndian.Uint32(h[4:]) & 0xffffff) }

// Tag returns the Initiator Task Tag.
func (h *Header) Tag() uint32 { return h.Get(InitiatorTaskTag) }

// Get returns a field.
func (h *Header) Get(f Field) uint32 { return binary.BigEndian.Uint32(h[f:]) }

// Set changes a field.
func (h *Header) Set(f Field, v uint32) { binary.BigEndian.PutUint32(h[f:], v) }

// LUN returns the LUN field.
func (h *Header) LUN() uint64 { return binary.BigEndian.Uint64(h[8:]) }

// SetLUN changes the LUN field.
func (h *Header) SetLUN(lun uint64) { binary.BigEndian.PutUint64(h[8:], lun) }

// Digests says which parts of a PDU carry a CRC32C.
type Digests struct{ Header, Data bool }

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

func padding(n int) int { return -n & 3 }
