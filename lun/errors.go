package lun

import (
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// The errors of this package. Each but ErrFormat also matches the errno that a disk or a file system would give.
var (
	ErrNotFound error = &failure{"not found", syscall.ENOENT}
	ErrExists   error = &failure{"exists already", syscall.EEXIST}
	ErrInvalid  error = &failure{"invalid", syscall.EINVAL}
	ErrFull     error = &failure{"the store is full; unmap or delete something, or give it more room", syscall.ENOSPC}
	ErrDamaged  error = &failure{"stored data is missing or damaged", syscall.EBADMSG}
	ErrFenced   error = &failure{"another gateway has taken the LUN over", syscall.ESTALE}
	ErrClosed   error = &failure{"the LUN is closed", syscall.ESHUTDOWN}
	ErrReadOnly error = &failure{"the LUN is read-only", syscall.EROFS}
	ErrStalled  error = &failure{"the store is not answering", syscall.ETIMEDOUT}
	ErrFormat         = format.ErrVersion
)

type failure struct {
	text  string
	errno syscall.Errno
}

func (f *failure) Error() string { return f.text }
func (f *failure) Unwrap() error { return f.errno }

// OwnedError reports that a live gateway has the LUN open.
type OwnedError struct {
	Name  string
	Owner Owner
}

func (e *OwnedError) Error() string {
	text := fmt.Sprintf("LUN %s is in use by process %d on %s", e.Name, e.Owner.PID, e.Owner.Host)
	if e.Owner.Address != "" {
		text += " (" + e.Owner.Address + ")"
	}
	return text
}

func invalid(text string, args ...any) error {
	return fmt.Errorf("%w %s", ErrInvalid, fmt.Sprintf(text, args...))
}

// isLoss reports whether err says for certain that stored bytes are gone, not merely out of reach.
func isLoss(err error) bool {
	return errors.Is(err, store.ErrDamaged) || errors.Is(err, fs.ErrNotExist) || errors.Is(err, format.ErrCorrupt) ||
		errors.Is(err, ErrDamaged)
}

// asDamage turns a loss into ErrDamaged, and leaves other errors alone.
func asDamage(err error, name string) error {
	if isLoss(err) && !errors.Is(err, ErrDamaged) {
		return fmt.Errorf("%w: %s: %s", ErrDamaged, name, err.Error()) // not wrapped: it must not match fs.ErrNotExist
	}
	return err
}
