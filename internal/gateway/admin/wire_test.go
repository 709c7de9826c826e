package admin

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/tools/image"
	"github.com/hdfslun/hdfslun/lun"
)

const testOp Op[string, int64] = "test"

func connTo(t *testing.T, handler func(context.Context, string, Stream) (int64, error)) *Conn {
	mux, conn := Mux{}, &Conn{}
	testOp.Handle(mux, handler)
	conn.loopBack(mux)
	t.Cleanup(conn.Close)
	return conn
}

func TestErrorsKeepTheirTextAndKind(t *testing.T) {
	for _, test := range []struct{ sent, kind error }{
		{fmt.Errorf("disk0: %w", lun.ErrNotFound), lun.ErrNotFound},
		{&lun.OwnedError{Name: "disk0"}, ErrInUse},
	} {
		_, err := testOp.Call(t.Context(), connTo(t, func(context.Context, string, Stream) (int64, error) { return 0, test.sent }), "")
		if !errors.Is(err, test.kind) || err.Error() != test.sent.Error() {
			t.Errorf("%q arrived as %q, or not as %q", test.sent, err, test.kind)
		}
	}
	if _, err := Op[None, None]("newer").Call(t.Context(), connTo(t, nil), None{}); err == nil || !strings.Contains(err.Error(), "older version") {
		t.Errorf("an unknown operation gives %v", err)
	}
}

func TestInputThatFailsNeverLooksWhole(t *testing.T) {
	broken, seen := errors.New("bad sector"), make(chan error, 1)
	conn := connTo(t, func(_ context.Context, _ string, stream Stream) (int64, error) {
		size, err := stream.Input(func(int64, []byte) error { return nil })
		seen <- err
		return size, err
	})
	_, err := testOp.CallWith(t.Context(), conn, "", Stream{Input: func(put image.Put) (int64, error) {
		return 4, errors.Join(put(0, []byte("half")), broken)
	}})
	if !errors.Is(err, broken) {
		t.Errorf("the caller got %v", err)
	}
	if conn.Close(); len(seen) > 0 && <-seen == nil {
		t.Error("the operation took the input for whole")
	}
}

func TestRefusalReachesACallerThatIsStillSending(t *testing.T) {
	conn := connTo(t, func(context.Context, string, Stream) (int64, error) { return 0, lun.ErrInvalid })
	_, err := testOp.CallWith(t.Context(), conn, "", Stream{Input: func(put image.Put) (int64, error) {
		for data := make([]byte, 1<<20); ; {
			if err := put(0, data); err != nil {
				return 0, err
			}
		}
	}})
	if !errors.Is(err, lun.ErrInvalid) {
		t.Errorf("the caller got %v", err)
	}
}

func TestOutputThatFailsIsNeverASuccess(t *testing.T) {
	full := errors.New("disk full")
	conn := connTo(t, func(_ context.Context, _ string, stream Stream) (int64, error) {
		return 1, stream.Output(0, []byte{1})
	})
	if _, err := testOp.CallWith(t.Context(), conn, "", Stream{Output: func(int64, []byte) error { return full }}); !errors.Is(err, full) {
		t.Errorf("the caller got %v", err)
	}
}
