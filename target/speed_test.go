package target_test

import (
	"io"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
)

func TestCommandsAnsweredFromMemoryAllocateNothing(t *testing.T) {
	c := start(t, serving(targetName, iscsitest.NewMemDisk(diskSize))).raw(options{})
	write, read := c.Encode(c.Command(write16(0, filled(1, 4096)))), c.Encode(c.Command(read16(0, 4096)))
	requests, replies := append(write, read...), make([]byte, 2*48+4096)
	number := c.CmdSN - 2
	allocations := testing.AllocsPerRun(200, func() {
		be.PutUint32(requests[iscsitest.AtCmdSN:], number)
		be.PutUint32(requests[len(write)+iscsitest.AtCmdSN:], number+1)
		number += 2
		_, err := c.Write(requests)
		check(t, err)
		_, err = io.ReadFull(c.Conn.Conn, replies)
		check(t, err)
	})
	if allocations > poolLoss || replies[len(replies)-1] != 1 {
		t.Errorf("%v allocations for a write and a read, whose data ends with %d", allocations, replies[len(replies)-1])
	}
}
