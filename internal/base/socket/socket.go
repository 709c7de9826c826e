package socket

import (
	"io"
	"net"
	"sync"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	// maxBytes keeps one call, which the garbage collector may have to wait for, under a millisecond.
	maxBytes   = 2 << 20
	maxVectors = 256
)

// conn is a TCP connection with reads and writes of its own.
type conn struct {
	*net.TCPConn
	in, out direction
}

// direction makes one kind of vectored call, with no allocation.
type direction struct {
	sync.Mutex
	name    string
	trap    uintptr
	wait    func(try func(fd uintptr) bool) error
	try     func(fd uintptr) bool
	vectors []unix.Iovec
	n       uintptr
	errno   syscall.Errno
}

// Wrap returns a TCP connection's cheaper self, and any other connection as it is.
func Wrap(c net.Conn) net.Conn {
	tcp, ok := c.(*net.TCPConn)
	if !ok {
		return c
	}
	raw, err := tcp.SyscallConn()
	if err != nil {
		return c
	}
	w := &conn{
		TCPConn: tcp,
		in:      direction{name: "read", trap: unix.SYS_READV, wait: raw.Read},
		out:     direction{name: "write", trap: unix.SYS_WRITEV, wait: raw.Write},
	}
	w.in.try, w.out.try = w.in.call, w.out.call
	return w
}

// call reports whether the socket was ready.
func (d *direction) call(fd uintptr) bool {
	for d.errno = unix.EINTR; d.errno == unix.EINTR; {
		d.n, _, d.errno = unix.RawSyscall(d.trap, fd, uintptr(unsafe.Pointer(&d.vectors[0])), uintptr(len(d.vectors)))
	}
	return d.errno != unix.EAGAIN
}

// move waits until it can move some bytes of the buffers, less the first skip.
func (c *conn) move(d *direction, buffers [][]byte, skip int) (int, error) {
	d.vectors = d.vectors[:0]
	room := maxBytes
	for _, p := range buffers {
		if skip >= len(p) {
			skip -= len(p)
			continue
		}
		v, n := unix.Iovec{Base: &p[skip]}, min(len(p)-skip, room)
		v.SetLen(n)
		d.vectors, room, skip = append(d.vectors, v), room-n, 0
		if room == 0 || len(d.vectors) == maxVectors {
			break
		}
	}
	if len(d.vectors) == 0 {
		return 0, nil
	}
	defer clear(d.vectors)
	if err := d.wait(d.try); err != nil {
		return 0, err
	} else if d.errno != 0 {
		return 0, &net.OpError{Op: d.name, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: d.errno}
	}
	return int(d.n), nil
}

func (c *conn) Read(p []byte) (int, error) {
	c.in.Lock()
	defer c.in.Unlock()
	n, err := c.move(&c.in, [][]byte{p}, 0)
	if n == 0 && err == nil && len(p) > 0 {
		return 0, io.EOF
	}
	return n, err
}

func (c *conn) Write(p []byte) (int, error) { return c.writeAll([][]byte{p}) }

func (c *conn) writeAll(buffers [][]byte) (total int, _ error) {
	c.out.Lock()
	defer c.out.Unlock()
	for {
		n, err := c.move(&c.out, buffers, total)
		if total += n; n == 0 {
			return total, err
		}
	}
}

// WriteAll writes the buffers, in as few calls as w allows. It may change the list, but not the bytes.
func WriteAll(w io.Writer, buffers *net.Buffers) (err error) {
	if c, ok := w.(*conn); ok {
		_, err = c.writeAll(*buffers)
	} else {
		_, err = buffers.WriteTo(w)
	}
	return err
}
