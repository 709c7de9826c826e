package daemon

import (
	"net"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/store/register"
)

func TestAdvertisedAddress(t *testing.T) {
	for _, c := range []struct{ listen, advertise, want string }{
		{"192.0.2.1", "", "192.0.2.1:3261"},
		{"0.0.0.0", "", "127.0.0.1:3261"}, // the address that faces ZooKeeper
		{"0.0.0.0", "gateway1", "gateway1:3261"},
		{"::", "2001:db8::1", "[2001:db8::1]:3261"},
		{"192.0.2.1", "gateway1:860", "gateway1:860"},
	} {
		f := Failover{ZooKeeper: "127.0.0.1:1", Advertise: c.advertise}
		if got, err := f.advertised(&net.TCPAddr{IP: net.ParseIP(c.listen), Port: 3261}); got != c.want {
			t.Errorf("%+v: got %q, %v", c, got, err)
		}
	}
}

func TestOnlyALUNThatTookWritesHereCountsAsStalled(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		must := func(err error) {
			t.Helper()
			if err != nil {
				t.Fatal(err)
			}
		}
		client := memstore.New(1).Client(1)
		pool, err := lun.NewPool(register.Over(client), lun.PoolOptions{StateDir: t.TempDir()})
		must(err)
		defer pool.Close()
		_, err = pool.Create(t.Context(), "disk", lun.Spec{Size: 1 << 20, ChunkSize: 64 << 10})
		must(err)
		disk, err := pool.Open(t.Context(), "disk", lun.Options{WriteThrough: true})
		must(err)
		defer disk.Abandon()
		served := &service{site: &site{d: &Daemon{exports: &exports{}}, g: &group{disks: disks{admin.Ref{LUN: "disk"}: disk}}}}

		// writeThroughOutage returns the stall that is reported after half a minute without the store.
		writeThroughOutage := func() time.Duration {
			served.StalledFor()
			client.CutOff()
			written := make(chan error)
			go func() { written <- disk.WriteAt(t.Context(), []byte("data"), 0) }()
			time.Sleep(30 * time.Second)
			stalled := served.StalledFor()
			client.Reconnect()
			must(<-written)
			time.Sleep(5 * time.Second)
			return stalled
		}
		if stalled := writeThroughOutage(); stalled != 0 {
			t.Errorf("stalled for %v, though no write has ever worked here", stalled)
		}
		if stalled := writeThroughOutage(); stalled < 25*time.Second {
			t.Errorf("stalled for only %v", stalled)
		}
		if stalled := served.StalledFor(); stalled != 0 {
			t.Errorf("stalled for %v after the store came back", stalled)
		}
	})
}
