package socket

import (
	"errors"
	"net"

	"golang.org/x/sys/unix"
)

// Expect makes room for answers of n bytes on a connection from Wrap, so that the sender need not wait for the receive
// window to grow. Memory is taken only by bytes that have arrived.
//
// SO_RCVBUF would be cut to net.core.rmem_max, often 208 KiB, and would stop the window from growing further. Linux
// also enlarges the buffer to hold a low-water mark, and leaves it so when the mark is taken back.
func Expect(c net.Conn, n int) error {
	tcp, ok := c.(*conn)
	if !ok {
		return nil
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return err
	}
	var restored error
	err = raw.Control(func(fd uintptr) {
		if unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT, n) == nil {
			restored = unix.SetsockoptInt(int(fd), unix.SOL_SOCKET, unix.SO_RCVLOWAT, 1)
		}
	})
	return errors.Join(err, restored)
}
