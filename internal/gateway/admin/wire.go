package admin

import (
	"context"
	"errors"

	"github.com/hdfslun/hdfslun/internal/gateway/config"
	"github.com/hdfslun/hdfslun/internal/tools/image"
	"github.com/hdfslun/hdfslun/lun"
)

// Op names an operation, with the types of its request and its result.
type Op[Request, Result any] string

// Stream is what flows between the caller and an operation while it runs. A caller sets only the parts that it needs.
type Stream struct {
	// Input passes an image to put, and returns its size.
	Input func(put image.Put) (size int64, err error)
	// Output takes an image.
	Output   image.Put
	Progress func(done, total int64)
}

type messageKind uint8

const (
	kindRequest  messageKind = iota + 1 // Name is the operation, and Data is JSON
	kindData                            // Data lies at Offset
	kindEnd                             // the input is whole, and has Total bytes
	kindProgress                        // Offset of Total bytes are done
	kindResult                          // Data is JSON
	kindError                           // Name is a key of wireErrors or "", and Data is the text
)

type message struct {
	Kind          messageKind
	Name          string
	Offset, Total int64
	Data          []byte
}

// ErrInUse is matched by an error that refuses an operation because a LUN is attached, busy or owned elsewhere.
var ErrInUse = errors.New("in use")

// wireErrors are the errors that errors.Is still finds on the caller's side.
var wireErrors = map[string]error{
	"in-use": ErrInUse, "invalid": lun.ErrInvalid, "not-found": lun.ErrNotFound, "canceled": context.Canceled,
}

// wireError is an operation's error, as its caller gets it.
type wireError struct{ class, text string }

func (e wireError) Error() string { return e.text }
func (e wireError) Unwrap() error { return wireErrors[e.class] }

func errorMessage(err error) message {
	failure := message{Kind: kindError, Data: []byte(err.Error())}
	for class, known := range wireErrors {
		if errors.Is(err, known) {
			failure.Name = class
		}
	}
	if _, owned := errors.AsType[*lun.OwnedError](err); owned {
		failure.Name = "in-use"
	}
	if _, misconfigured := errors.AsType[*config.Error](err); misconfigured {
		failure.Name = "invalid"
	}
	return failure
}
