package iscsitest

import (
	"context"
	"errors"
	"fmt"
	"time"
)

const (
	// maxAttentions bounds the unit attentions after which a command is sent again.
	maxAttentions = 16
	// fullPause is the wait after TASK SET FULL.
	fullPause = 10 * time.Millisecond
)

// Command is a CDB with its data-out, or with the length of the data-in expected.
type Command struct {
	CDB, Out []byte
	In       int
}

// Result is the outcome of a command.
type Result struct {
	Data []byte
	// Residual is positive for an underflow and negative for an overflow.
	Residual int
}

// StatusError is any SCSI status but GOOD.
type StatusError struct {
	Status, Key byte
	// Code has the additional sense code in its high byte, and the qualifier in its low one.
	Code  uint16
	Sense []byte
}

func (e *StatusError) Error() string {
	return fmt.Sprintf("SCSI status %#02x, sense key %#02x, code %#04x", e.Status, e.Key, e.Code)
}

// Status returns nil or a *StatusError, for a PDU that carries a SCSI status.
func (p *PDU) Status() error {
	if p.Header[3] == 0 {
		return nil
	}
	e := &StatusError{Status: p.Header[3]}
	if len(p.Data) > 2 {
		e.Sense = p.Data[2:]
	}
	switch s := e.Sense; {
	case len(s) >= 8 && s[0]&0x7e == 0x72:
		e.Key, e.Code = s[1]&0x0f, be.Uint16(s[2:])
	case len(s) >= 14:
		e.Key, e.Code = s[2]&0x0f, be.Uint16(s[12:])
	}
	return e
}

// Do sends a command once.
func (s *Session) Do(ctx context.Context, c Command) (Result, error) {
	const overflow, underflow = 0x04, 0x02
	reply, data, err := s.roundTrip(ctx, c.Out, func() *PDU { return s.conn.Command(c) })
	if err != nil {
		return Result{}, err
	}
	r := Result{Data: data}
	switch reply.Header[1] & (overflow | underflow) {
	case overflow:
		r.Residual = -int(reply.Get(AtLength))
	case underflow:
		r.Residual = int(reply.Get(AtLength))
	}
	return r, reply.Status()
}

// Retry is Do, repeated after a unit attention and after TASK SET FULL.
func (s *Session) Retry(ctx context.Context, c Command) (Result, error) {
	const taskSetFull, unitAttention = 0x28, 0x06
	for attentions := 0; ; {
		r, err := s.Do(ctx, c)
		status, ok := errors.AsType[*StatusError](err)
		switch {
		case ok && status.Key == unitAttention && attentions < maxAttentions:
			attentions++
		case ok && status.Status == taskSetFull:
			time.Sleep(fullPause)
		default:
			return r, err
		}
	}
}

// CDB16 returns a 16-byte CDB of the usual layout.
func CDB16(opcode, flags byte, lba uint64, count uint32) []byte {
	return append(be.AppendUint32(be.AppendUint64([]byte{opcode, flags}, lba), count), 0, 0)
}

// Size returns the capacity that was last read.
func (s *Session) Size() int64 { return s.size.Load() }

// ReadCapacity asks for the capacity, in bytes.
func (s *Session) ReadCapacity(ctx context.Context) (int64, error) {
	r, err := s.Retry(ctx, Command{CDB: CDB16(0x9e, 0x10, 0, 32), In: 32})
	if err != nil {
		return 0, err
	}
	if len(r.Data) != 32 {
		return 0, fmt.Errorf("READ CAPACITY(16) returned %d bytes", len(r.Data))
	}
	sector := int64(be.Uint32(r.Data[8:]))
	s.sectorSize.Store(sector)
	s.size.Store(int64(be.Uint64(r.Data)+1) * sector)
	return s.Size(), nil
}

func (s *Session) sectors(off, length int64) (lba, count uint64, err error) {
	size := s.sectorSize.Load()
	if off%size != 0 || length%size != 0 {
		err = fmt.Errorf("%d bytes at %d are not whole sectors of %d", length, off, size)
	}
	return uint64(off / size), uint64(length / size), err
}

// move sends a READ(16) or WRITE(16), which must leave no residual.
func (s *Session) move(ctx context.Context, opcode, flags byte, off int64, c Command) ([]byte, error) {
	lba, count, err := s.sectors(off, int64(max(c.In, len(c.Out))))
	if err != nil {
		return nil, err
	}
	c.CDB = CDB16(opcode, flags, lba, uint32(count))
	r, err := s.Retry(ctx, c)
	if err == nil && (r.Residual != 0 || len(r.Data) != c.In) {
		err = fmt.Errorf("GOOD with a residual of %d and %d bytes of data", r.Residual, len(r.Data))
	}
	return r.Data, err
}

// ReadAt reads whole sectors, with one command.
func (s *Session) ReadAt(ctx context.Context, p []byte, off int64) error {
	data, err := s.move(ctx, 0x88, 0, off, Command{In: len(p)})
	copy(p, data)
	return err
}

// WriteAt writes whole sectors, with one command.
func (s *Session) WriteAt(ctx context.Context, p []byte, off int64) error {
	_, err := s.move(ctx, 0x8a, 0, off, Command{Out: p})
	return err
}

// WriteFUA is WriteAt with FUA.
func (s *Session) WriteFUA(ctx context.Context, p []byte, off int64) error {
	_, err := s.move(ctx, 0x8a, 0x08, off, Command{Out: p})
	return err
}

// Flush sends SYNCHRONIZE CACHE.
func (s *Session) Flush(ctx context.Context) error {
	_, err := s.Retry(ctx, Command{CDB: CDB16(0x91, 0, 0, 0)})
	return err
}

// Unmap frees whole sectors.
func (s *Session) Unmap(ctx context.Context, off, length int64) error {
	lba, count, err := s.sectors(off, length)
	for count > 0 && err == nil {
		n := min(count, 1<<31)
		list := append(be.AppendUint32(be.AppendUint64([]byte{1: 22, 3: 16, 7: 0}, lba), uint32(n)), 0, 0, 0, 0)
		_, err = s.Retry(ctx, Command{CDB: []byte{0x42, 8: 24, 9: 0}, Out: list})
		lba, count = lba+n, count-n
	}
	return err
}
