package iscsitest

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"net"
	"slices"
	"strconv"
	"strings"
)

var (
	be         = binary.BigEndian
	castagnoli = crc32.MakeTable(crc32.Castagnoli)
)

// Opcodes (RFC 7143, 11.2.1.2), and the bit that makes a request immediate.
const (
	OpNOPOut         = 0x00
	OpCommand        = 0x01
	OpTaskRequest    = 0x02
	OpLogin          = 0x03
	OpText           = 0x04
	OpDataOut        = 0x05
	OpLogout         = 0x06
	OpNOPIn          = 0x20
	OpResponse       = 0x21
	OpTaskResponse   = 0x22
	OpLoginResponse  = 0x23
	OpTextResponse   = 0x24
	OpDataIn         = 0x25
	OpLogoutResponse = 0x26
	OpR2T            = 0x31
	OpReject         = 0x3f
	Immediate        = 0x40
)

// Positions of 32-bit fields in a header.
const (
	AtTag         = 16
	AtTransferTag = 20
	AtExpected    = 20
	AtCmdSN       = 24
	AtStatSN      = 24
	AtExpCmdSN    = 28
	AtMaxCmdSN    = 32
	AtDataSN      = 36
	AtOffset      = 40
	AtLength      = 44 // the residual count, or what an R2T asks for
)

// Flags in byte 1 of a header.
const (
	FlagFinal    = 0x80
	FlagContinue = 0x40
)

// NoTag is the reserved tag.
const NoTag = 0xffffffff

// PDU is a header with its data segment.
type PDU struct {
	Header [48]byte
	Data   []byte
}

// Opcode returns the kind of p.
func (p *PDU) Opcode() byte { return p.Header[0] & 0x3f }

// Get returns the field at a position.
func (p *PDU) Get(at int) uint32 { return be.Uint32(p.Header[at:]) }

// Set changes the field at a position, and returns p.
func (p *PDU) Set(at int, v uint32) *PDU {
	be.PutUint32(p.Header[at:], v)
	return p
}

// Keys decodes the data of a login or text PDU.
func (p *PDU) Keys() map[string]string {
	keys := make(map[string]string)
	for item := range strings.SplitSeq(string(p.Data), "\x00") {
		if key, value, ok := strings.Cut(item, "="); ok {
			keys[key] = value
		}
	}
	return keys
}

// Text encodes "key=value" items.
func Text(items ...string) (b []byte) {
	for _, item := range items {
		b = append(append(b, item...), 0)
	}
	return b
}

// Conn is a connection that carries PDUs. One goroutine may send while another
// receives.
type Conn struct {
	net.Conn
	// Keys is what the target said during the login.
	Keys map[string]string
	// CmdSN is the number of the next command.
	CmdSN uint32

	opt                      Options
	input                    *bufio.Reader
	headerDigest, dataDigest bool
	recvSegment              int
	lastTag                  uint32
	statSN, maxCmdSN         uint32 // as of the end of the login
}

// Request returns a PDU with a new tag and the next CmdSN. It is not safe for
// concurrent use.
func (c *Conn) Request(opcode, flags byte, data []byte) *PDU {
	p := &PDU{Header: [48]byte{opcode, flags}, Data: data}
	c.lastTag++
	p.Set(AtTag, c.lastTag).Set(AtTransferTag, NoTag).Set(AtCmdSN, c.CmdSN)
	if opcode&Immediate == 0 {
		c.CmdSN++
	}
	return p
}

// Command returns the PDU of cmd, with all its data as immediate data.
func (c *Conn) Command(cmd Command) *PDU {
	const read, write, simple = 0x40, 0x20, 0x01
	p := c.Request(OpCommand, FlagFinal|simple, cmd.Out)
	if len(cmd.Out) > 0 {
		p.Header[1] |= write
	} else if cmd.In > 0 {
		p.Header[1] |= read
	}
	be.PutUint16(p.Header[8:], uint16(c.opt.LUN))
	copy(p.Header[32:], cmd.CDB)
	return p.Set(AtExpected, uint32(max(len(cmd.Out), cmd.In)))
}

// DataOut returns a Data-Out PDU for a command.
func DataOut(command *PDU, transferTag, number uint32, offset int, data []byte, final bool) *PDU {
	p := &PDU{Header: [48]byte{OpDataOut}, Data: data}
	if final {
		p.Header[1] = FlagFinal
	}
	copy(p.Header[8:20], command.Header[8:20])
	return p.Set(AtTransferTag, transferTag).Set(AtDataSN, number).Set(AtOffset, uint32(offset))
}

// Encode returns the bytes of p, with the digests that were agreed.
func (c *Conn) Encode(p *PDU) []byte {
	p.Set(4, uint32(len(p.Data)))
	b := append(make([]byte, 0, 60+len(p.Data)), p.Header[:]...)
	if c.headerDigest {
		b = binary.LittleEndian.AppendUint32(b, crc32.Checksum(b, castagnoli))
	}
	start := len(b)
	b = append(append(b, p.Data...), make([]byte, -len(p.Data)&3)...)
	if c.dataDigest && len(p.Data) > 0 {
		b = binary.LittleEndian.AppendUint32(b, crc32.Checksum(b[start:], castagnoli))
	}
	return b
}

// Send writes PDUs, in one call.
func (c *Conn) Send(pdus ...*PDU) error {
	var b net.Buffers
	for _, p := range pdus {
		b = append(b, c.Encode(p))
	}
	_, err := b.WriteTo(c.Conn)
	return err
}

// Receive reads a PDU.
func (c *Conn) Receive() (*PDU, error) {
	header, err := c.readPart(48, c.headerDigest)
	if err != nil {
		return nil, err
	}
	p := &PDU{Header: [48]byte(header)}
	n := int(p.Get(4))
	if n > c.recvSegment {
		return nil, fmt.Errorf("the target sent a segment of %d bytes, beyond the limit of %d", n, c.recvSegment)
	}
	if p.Data, err = c.readPart((n+3)&^3, c.dataDigest && n > 0); err != nil {
		return nil, err
	}
	p.Data = slices.Clip(p.Data[:n])
	return p, nil
}

func (c *Conn) readPart(n int, digest bool) ([]byte, error) {
	b := make([]byte, n, n+4)
	if digest {
		b = b[:n+4]
	}
	if _, err := io.ReadFull(c.input, b); err != nil {
		return nil, err
	}
	if digest && binary.LittleEndian.Uint32(b[n:]) != crc32.Checksum(b[:n], castagnoli) {
		return nil, errors.New("the target sent a wrong digest")
	}
	return b[:n], nil
}

// Exchange sends p and returns the next PDU.
func (c *Conn) Exchange(p *PDU) (*PDU, error) {
	if err := c.Send(p); err != nil {
		return nil, err
	}
	return c.Receive()
}

// number returns a key that the target answered, or its default.
func (c *Conn) number(key string, fallback int) int {
	if n, err := strconv.Atoi(c.Keys[key]); err == nil {
		return n
	}
	return fallback
}
