package socket

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func option(t *testing.T, c *conn, name int) (value int) {
	t.Helper()
	raw, err := c.SyscallConn()
	must(t, err)
	must(t, raw.Control(func(fd uintptr) { value, err = unix.GetsockoptInt(int(fd), unix.SOL_SOCKET, name) }))
	must(t, err)
	return value
}

func TestExpectMakesRoomAndShortAnswersStillArrive(t *testing.T) {
	near, far := pair(t)
	before := option(t, near, unix.SO_RCVBUF)
	must(t, Expect(near, 4*before))
	if after := option(t, near, unix.SO_RCVBUF); after <= before {
		t.Errorf("the receive buffer went from %d to %d bytes", before, after)
	}
	if mark := option(t, near, unix.SO_RCVLOWAT); mark != 1 {
		t.Errorf("a reader is woken only by %d bytes", mark)
	}

	must(t, near.SetDeadline(time.Now().Add(10*time.Second)))
	time.AfterFunc(10*time.Millisecond, func() { _, _ = far.Write([]byte{1}) })
	_, err := near.Read(make([]byte, 8))
	must(t, err)
}
