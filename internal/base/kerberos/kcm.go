package kerberos

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"runtime"
	"slices"
	"strings"
	"time"

	"golang.org/x/sys/unix"
)

// The protocol of Heimdal's and SSSD's credential managers, as MIT's kcm.h has it.
const (
	kcmSocket  = "/var/run/.heim_org.h5l.kcm-socket"
	kcmTimeout = 5 * time.Second

	kcmGetPrincipal    = 8
	kcmGetCredUUIDList = 9
	kcmGetCredByUUID   = 10
	kcmGetDefaultCache = 20
	kcmUUIDSize        = 16
)

func (s Source) readKCM(socket, name string) ([]byte, error) {
	conn, err := dialAs(s.uid(), socket)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	if err := conn.SetDeadline(time.Now().Add(kcmTimeout)); err != nil {
		return nil, err
	}
	if name == "" {
		reply, err := callKCM(conn, kcmGetDefaultCache, "")
		if err != nil {
			return nil, err
		}
		name, _, _ = strings.Cut(string(reply), "\x00")
	}
	principal, err := callKCM(conn, kcmGetPrincipal, name+"\x00")
	if err != nil {
		return nil, err
	}
	list, err := callKCM(conn, kcmGetCredUUIDList, name+"\x00")
	var tickets []byte
	for uuid := range slices.Chunk(list, kcmUUIDSize) {
		if len(tickets) < maxFileSize {
			one, _ := callKCM(conn, kcmGetCredByUUID, name+"\x00"+string(uuid)) // it may have gone since
			tickets = append(tickets, one...)
		}
	}
	return asFile(principal, tickets), err
}

// dialAs connects as a user, whom the server knows by the socket. Only this thread takes on the user's ID.
func dialAs(uid uint32, socket string) (net.Conn, error) {
	if me := os.Geteuid(); int(uid) != me {
		const keep = ^uintptr(0)
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, keep, uintptr(uid), keep); errno != 0 {
			return nil, fmt.Errorf("only root can ask for the tickets of user %d", uid)
		}
		defer func() {
			if _, _, errno := unix.RawSyscall(unix.SYS_SETRESUID, keep, uintptr(me), keep); errno != 0 {
				panic("cannot return to the process's own user: " + errno.Error())
			}
		}()
	}
	return net.DialTimeout("unix", socket, kcmTimeout)
}

func callKCM(conn io.ReadWriter, op byte, arguments string) ([]byte, error) {
	request := append(binary.BigEndian.AppendUint32(nil, uint32(4+len(arguments))), 2, 0, 0, op) // version 2.0
	if _, err := conn.Write(append(request, arguments...)); err != nil {
		return nil, err
	}
	var header struct{ Size, Status uint32 }
	if err := binary.Read(conn, binary.BigEndian, &header); err != nil {
		return nil, err
	}
	if header.Status != 0 || header.Size < 4 || header.Size > maxFileSize {
		return nil, errors.New("the credential manager refuses")
	}
	reply := make([]byte, header.Size)
	if _, err := io.ReadFull(conn, reply); err != nil {
		return nil, err
	}
	if code := int32(binary.BigEndian.Uint32(reply)); code != 0 {
		return nil, fmt.Errorf("the credential manager answers with error %d", code)
	}
	return reply[4:], nil
}
