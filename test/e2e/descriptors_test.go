package e2e

import (
	"fmt"
	"net"
	"testing"

	"golang.org/x/sync/errgroup"
)

func TestSilentConnectionsLeaveDescriptorsForTheDisks(t *testing.T) {
	t.Parallel()
	const size = 150 * mib
	page := newAddr()
	g := newGateway(t, dirStore(t), "--lun", "disk:1G", "--chunk-size", "256K", "--cache-size", "0", "--http", page)
	data := noise(1, size)
	write(t, g.start().dial("disk"), 0, data)
	g.stop()

	session := g.startUnder("ulimit -n 256").dial("disk")
	for _, addr := range []string{g.Addr, page} {
		for range 300 {
			silent, err := net.Dial("tcp", addr)
			must(t, err)
			defer silent.Close()
		}
	}
	var readers errgroup.Group
	readers.SetLimit(128)
	for offset := 0; offset < size; offset += 256 << 10 {
		readers.Go(func() error {
			block := make([]byte, 4096)
			if err := session.ReadAt(bounded(t), block, int64(offset)); err != nil || string(block) != string(data[offset:][:4096]) {
				return fmt.Errorf("the block at %d is wrong: %w", offset, err)
			}
			return session.WriteFUA(bounded(t), block, int64(offset)+size)
		})
	}
	must(t, readers.Wait())
	holds(t, g.dial("disk"), 0, data[:mib])
	contains(t, fetch(t, "http://"+page+"/healthz"), "ok")
	if failed := g.lun("disk").Stats.StoreErrors; failed > 0 {
		t.Errorf("%d calls to the store failed", failed)
	}
	lacks(t, g.log(), "too many open files")
}
