package scsi

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
	"syscall"
)

var be = binary.BigEndian

// Status is a SCSI status (SAM-5, 5.3). As an error, it ends a task with no sense data.
type Status byte

// The statuses in use.
const (
	StatusGood                Status = 0x00
	StatusCheckCondition      Status = 0x02
	StatusBusy                Status = 0x08
	StatusReservationConflict Status = 0x18
	StatusTaskSetFull         Status = 0x28
	StatusTaskAborted         Status = 0x40
)

func (s Status) Error() string { return fmt.Sprintf("SCSI status %#02x", byte(s)) }

// Sense keys (SPC-4, 4.5.6).
const (
	keyMediumError    = 0x03
	keyIllegalRequest = 0x05
	keyUnitAttention  = 0x06
	keyDataProtect    = 0x07
	keyCopyAborted    = 0x0a
	keyAbortedCommand = 0x0b
	keyMiscompare     = 0x0e
)

// sense is the reason for a CHECK CONDITION.
type sense struct {
	key      byte
	code     uint16 // ASC and ASCQ
	hasInfo  bool
	info     uint64
	specific [3]byte // SENSE KEY SPECIFIC
}

func (s sense) Error() string { return fmt.Sprintf("sense key %#02x, code %#04x", s.key, s.code) }

func illegal(code uint16) sense { return sense{key: keyIllegalRequest, code: code} }

// Each is named after its additional sense code.
var (
	errInvalidFieldInIU          error = illegal(0x0e03)
	errParameterListLength       error = illegal(0x1a00)
	errInvalidOpcode             error = illegal(0x2000)
	errLBAOutOfRange             error = illegal(0x2100)
	errUnitNotSupported          error = illegal(0x2500)
	errInvalidRelease            error = illegal(0x2604)
	errTooManyTargetDescriptors  error = illegal(0x2606)
	errUnsupportedTargetType     error = illegal(0x2607)
	errTooManySegmentDescriptors error = illegal(0x2608)
	errUnsupportedSegmentType    error = illegal(0x2609)
	errSavingNotSupported        error = illegal(0x3900)
	errInsufficientRegistration  error = illegal(0x5504)
	errWriteProtected            error = sense{key: keyDataProtect, code: 0x2700}
	errSpaceAllocationFailed     error = sense{key: keyDataProtect, code: 0x2707}
	errWriteError                error = sense{key: keyMediumError, code: 0x0c00}
	errUnrecoveredReadError      error = sense{key: keyMediumError, code: 0x1100}

	// ErrInvalidMessage ends a task whose attribute is not supported.
	ErrInvalidMessage error = illegal(0x4900)
	// ErrProtocolCRC ends a task some of whose data went missing. Initiators retry it.
	ErrProtocolCRC error = sense{key: keyAbortedCommand, code: 0x4705}
)

// ErrResumed is the Cause of a write error that protects a resumed session.
var ErrResumed = errors.New("acknowledged writes may have been lost since this initiator attached the disk: " +
	"unmount it, log in again and check its file system")

// badCDB is INVALID FIELD IN CDB, pointing at the field's first byte.
func badCDB(at int) error {
	s := illegal(0x2400)
	s.specific = [3]byte{0xc0, 0, byte(at)}
	return s
}

// badParameter is INVALID FIELD IN PARAMETER LIST, likewise.
func badParameter(at int) error {
	s := illegal(0x2600)
	s.specific = [3]byte{0x80, byte(at >> 8), byte(at)}
	return s
}

// miscompare is MISCOMPARE DURING VERIFY OPERATION at an offset in the data sent.
func miscompare(at int64) error {
	return sense{key: keyMiscompare, code: 0x1d00, hasInfo: true, info: uint64(at)}
}

// encode returns the fixed (SPC-4, 4.5.3) or the descriptor format (4.5.2).
func (s sense) encode(descriptors bool) []byte {
	if !descriptors {
		b := make([]byte, 18)
		b[0], b[2], b[7] = 0x70, s.key, 10
		if s.hasInfo && s.info <= math.MaxUint32 {
			b[0] |= 0x80
			be.PutUint32(b[3:], uint32(s.info))
		}
		be.PutUint16(b[12:], s.code)
		copy(b[15:], s.specific[:])
		return b
	}
	b := []byte{0x72, s.key, byte(s.code >> 8), byte(s.code), 0, 0, 0, 0}
	if s.hasInfo {
		b = be.AppendUint64(append(b, 0x00, 10, 0x80, 0), s.info)
	}
	if s.specific[0] != 0 {
		b = append(b, 0x02, 6, 0, 0, s.specific[0], s.specific[1], s.specific[2], 0)
	}
	b[7] = byte(len(b) - 8)
	return b
}

// moved reports whether err says that the disk is served elsewhere now.
func moved(err error) bool {
	return errors.Is(err, syscall.ESTALE) || errors.Is(err, syscall.ESHUTDOWN)
}

// translate returns the sense or status for an error of the disk.
func translate(err error, reading bool) error {
	switch {
	case errors.Is(err, syscall.ENOSPC), errors.Is(err, syscall.EDQUOT):
		return errSpaceAllocationFailed
	case errors.Is(err, syscall.EROFS):
		return errWriteProtected
	case errors.Is(err, syscall.ETIMEDOUT):
		return StatusBusy
	case reading, errors.Is(err, syscall.EBADMSG):
		return errUnrecoveredReadError
	}
	return errWriteError
}
