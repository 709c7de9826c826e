package statedir

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

const socketName = "control.sock"

// ErrNoDaemon reports that no daemon runs from the state directory.
var ErrNoDaemon = errors.New("no daemon is running")

// socketAddr reaches the socket through an open directory, since a socket's own address ends at 107 bytes.
func socketAddr(dir *os.File) *net.UnixAddr {
	return &net.UnixAddr{Net: "unix", Name: fmt.Sprintf("/proc/self/fd/%d/%s", dir.Fd(), socketName)}
}

// Listen opens the control socket, for this user and root alone. Close it before d.
func (d *Dir) Listen() (net.Listener, error) {
	addr := socketAddr(d.file)
	err := os.RemoveAll(filepath.Join(d.file.Name(), socketName))
	var listener *net.UnixListener
	if err == nil {
		listener, err = net.ListenUnix("unix", addr)
	}
	if err == nil {
		if err = os.Chmod(addr.Name, 0o600); err != nil {
			listener.Close()
		}
	}
	if err != nil {
		return nil, fmt.Errorf("cannot make the control socket in the state directory %s: %w", d.file.Name(), err)
	}
	return ownerOnly{listener}, nil
}

// ownerOnly turns away other users, who might have connected before the socket had its mode.
type ownerOnly struct{ *net.UnixListener }

func (l ownerOnly) Accept() (net.Conn, error) {
	for {
		conn, err := l.AcceptUnix()
		if err != nil {
			return nil, err
		}
		if peer := peerOf(conn); peer != nil && (peer.Uid == 0 || int(peer.Uid) == os.Geteuid()) {
			return conn, nil
		}
		conn.Close()
	}
}

// peerOf returns who is at the other end of conn, or nil.
func peerOf(conn *net.UnixConn) (peer *unix.Ucred) {
	if raw, err := conn.SyscallConn(); err == nil {
		_ = raw.Control(func(fd uintptr) {
			if found, err := unix.GetsockoptUcred(int(fd), unix.SOL_SOCKET, unix.SO_PEERCRED); err == nil {
				peer = found
			}
		})
	}
	return peer
}

// DaemonPID returns the process id of the daemon of the state directory at path, even a frozen one, or 0.
func DaemonPID(path string) int {
	conn, err := Dial(path)
	if err != nil {
		return 0
	}
	defer conn.Close()
	if peer := peerOf(conn); peer != nil {
		return int(peer.Pid)
	}
	return 0
}

// Dial connects to the daemon of the state directory at path, or fails with ErrNoDaemon.
func Dial(path string) (*net.UnixConn, error) {
	var conn *net.UnixConn
	dir, err := os.OpenFile(path, os.O_RDONLY|unix.O_DIRECTORY, 0)
	if err == nil {
		defer dir.Close()
		conn, err = net.DialUnix("unix", nil, socketAddr(dir))
	}
	switch {
	case err == nil:
		return conn, nil
	case errors.Is(err, fs.ErrPermission):
		return nil, fmt.Errorf("no permission for the state directory %s: run this as the daemon's user or as root", path)
	case errors.Is(err, fs.ErrNotExist), errors.Is(err, unix.ECONNREFUSED), errors.Is(err, unix.ELOOP):
		return nil, fmt.Errorf("%w from the state directory %s", ErrNoDaemon, path)
	}
	return nil, fmt.Errorf("cannot reach the daemon of the state directory %s: %w", path, err)
}
