package socket

import (
	"bytes"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func pair(t *testing.T) (near, far *conn) {
	t.Helper()
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	defer l.Close()
	dialled, err := net.Dial("tcp", l.Addr().String())
	must(t, err)
	t.Cleanup(func() { dialled.Close() })
	accepted, err := l.Accept()
	must(t, err)
	t.Cleanup(func() { accepted.Close() })
	return Wrap(dialled).(*conn), Wrap(accepted).(*conn)
}

func TestBuffersArriveWholeAndInOrder(t *testing.T) {
	rng := rand.New(rand.NewPCG(testseed.Get(t), 0))
	want := make([]byte, 3*maxBytes)
	for i := range want {
		want[i] = byte(rng.Uint32())
	}
	buffers := net.Buffers{want[:maxBytes+1]}
	for rest := want[maxBytes+1:]; len(rest) > 0; {
		n := min(len(rest), rng.IntN(1<<rng.IntN(16))) // some are empty
		buffers, rest = append(buffers, rest[:n]), rest[n:]
	}
	near, far := pair(t)
	must(t, near.SetWriteBuffer(64<<10)) // so that most calls write only a part
	sent := make(chan error, 1)
	go func() { sent <- errors.Join(WriteAll(near, &buffers), near.CloseWrite()) }()
	got, err := io.ReadAll(far)
	if must(t, errors.Join(err, <-sent)); !bytes.Equal(got, want) {
		t.Fatalf("%d bytes arrived, which are not the %d that were sent", len(got), len(want))
	}
}

func TestErrorsAreThoseOfPackageNet(t *testing.T) {
	p := make([]byte, maxBytes)
	expect := func(want error) func(int, error) {
		return func(_ int, err error) {
			t.Helper()
			if !errors.Is(err, want) {
				t.Errorf("got %v, want %v", err, want)
			}
		}
	}
	near, far := pair(t)
	expect(nil)(near.Read(nil))
	must(t, near.SetDeadline(time.Now().Add(20*time.Millisecond)))
	expect(os.ErrDeadlineExceeded)(near.Read(p))
	expect(os.ErrDeadlineExceeded)(near.Write(p))

	must(t, errors.Join(near.SetDeadline(time.Time{}), far.SetLinger(0), far.Close()))
	expect(syscall.ECONNRESET)(near.Read(p))
	expect(syscall.EPIPE)(near.Write(p))

	near, _ = pair(t)
	time.AfterFunc(10*time.Millisecond, func() { near.Close() })
	expect(net.ErrClosed)(near.Read(p))
}

func TestAnExchangeAllocatesNothing(t *testing.T) {
	near, far := pair(t)
	p := make([]byte, 48)
	allocations := testing.AllocsPerRun(100, func() {
		_, err := near.Write(p)
		must(t, err)
		_, err = io.ReadFull(far, p)
		must(t, err)
	})
	if allocations > 0 {
		t.Fatalf("it allocates %v times", allocations)
	}
}
