package target_test

import (
	"context"
	"fmt"
	"log"
	"net"

	"github.com/hdfslun/hdfslun/target"
)

// ramDisk is the least that a disk must do. It needs no lock, because the server
// never lets a write overlap another call.
type ramDisk struct{ bytes []byte }

func (d *ramDisk) Size() int64                 { return int64(len(d.bytes)) }
func (d *ramDisk) Flush(context.Context) error { return nil }

func (d *ramDisk) ReadAt(_ context.Context, p []byte, off int64) error {
	copy(p, d.bytes[off:])
	return nil
}

func (d *ramDisk) WriteAt(_ context.Context, p []byte, off int64) error {
	copy(d.bytes[off:], p)
	return nil
}

// This serves a disk in memory. With the port 3260, it is found by
//
//	iscsiadm -m discovery -t sendtargets -p 127.0.0.1 --login
func Example() {
	ctx := context.Background()
	server := target.NewServer(target.Options{})
	err := server.Configure(ctx, target.Config{Targets: []target.Target{{
		Name: "iqn.2026-12.org.example:ram",
		LUNs: []target.LUN{{ID: "org.example ram 1", Disk: &ramDisk{make([]byte, 16<<20)}}},
	}}})
	if err != nil {
		log.Fatal(err)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		log.Fatal(err)
	}
	served := make(chan error)
	go func() { served <- server.Serve(listener) }()

	// Initiators can log in until here.
	fmt.Println(server.Shutdown(ctx), <-served)
	// Output: <nil> <nil>
}
