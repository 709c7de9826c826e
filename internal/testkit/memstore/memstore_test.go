package memstore_test

import (
	"bytes"
	"io/fs"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

var must, want = storetest.Must, storetest.Want

func TestSuite(t *testing.T) {
	storetest.Tree(t, func(*testing.T) func() store.Tree {
		servers := memstore.New(1)
		return func() store.Tree { return servers.Client(1) }
	})
}

func TestFates(t *testing.T) {
	for fate, c := range map[memstore.Fate]struct{ fails, atOnce, inTime, inTheEnd, usable bool }{
		memstore.Succeed:   {false, true, true, true, true},
		memstore.Delay:     {false, true, true, true, true},
		memstore.Fail:      {true, false, false, false, true},
		memstore.LoseReply: {true, true, true, true, true},
		memstore.Late:      {true, false, true, true, true},
		memstore.Held:      {true, false, false, true, true},
		memstore.CutOff:    {true, false, false, false, false},
		memstore.Die:       {true, false, false, false, false},
		memstore.DieAfter:  {true, true, true, true, false},
	} {
		synctest.Test(t, func(t *testing.T) {
			servers := memstore.New(1)
			client, told := servers.Client(1), false
			made := func() bool { _, err := servers.Client(2).Stat(t.Context(), "d"); return err == nil }
			client.OnDeath(func() { told = true })
			client.SetHook(func(memstore.Op) memstore.Fate { return fate })
			got := c
			got.fails, got.atOnce = client.Mkdir(t.Context(), "d") != nil, made()
			time.Sleep(time.Minute)
			got.inTime = made()
			servers.RunLate()
			client.SetHook(nil)
			got.inTheEnd, got.usable = made(), client.Mkdir(t.Context(), "e") == nil
			if got != c || told != (fate >= memstore.Die) {
				t.Errorf("fate %d: got %+v, want %+v; told of death: %v", fate, got, c, told)
			}
		})
	}
}

func TestAFrozenCallRunsAfterTheThaw(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		client, start := memstore.New(1).Client(1), time.Now()
		client.Freeze()
		time.AfterFunc(time.Hour, client.Thaw)
		must(t, client.Mkdir(t.Context(), "d"))
		if time.Since(start) != time.Hour {
			t.Fatal("the call did not wait")
		}
	})
}

func TestOnlyUnsyncedBytesAreLost(t *testing.T) {
	ctx, data, outcomes := t.Context(), storetest.Pattern(1, 5000), map[string]bool{}
	for seed := range uint64(60) {
		servers := memstore.New(seed)
		client := servers.Client(seed)
		w, err := client.Create(ctx, "f", store.CreateOptions{MaxSize: 9000})
		must(t, err)
		must(t, w.Write(ctx, data[:700]))
		wait := w.Sync(ctx)
		must(t, w.Write(ctx, data[700:]))
		must(t, wait(ctx))
		if seed%2 == 0 {
			servers.PowerCut()
		} else {
			must(t, client.Release(ctx, "f"))
		}
		got := make([]byte, servers.Files()[0].Size)
		must(t, client.ReadAt(ctx, "f", got, 0, nil))
		switch {
		case !bytes.HasPrefix(got, data[:700]) || w.Sync(ctx)(ctx) == nil:
			t.Fatal("synced bytes were lost, or the writer lives on")
		case !bytes.HasPrefix(data, got):
			outcomes["zeroed"] = true
		case len(got) == 700:
			outcomes["dropped"] = true
		case len(got) < len(data):
			outcomes["cut"] = true
		default:
			outcomes["kept"] = true
		}
	}
	if len(outcomes) != 4 {
		t.Fatalf("saw only %v", outcomes)
	}
}

func TestAnOpenFileIsChargedInFullAndOutlivesItsName(t *testing.T) {
	ctx, servers := t.Context(), memstore.New(1)
	client := servers.Client(1)
	servers.SetCapacity(100)
	w, err := client.Create(ctx, "d/f", store.CreateOptions{MaxSize: 90, Parents: true})
	must(t, err)
	want(t, storetest.Put(ctx, client, "g", make([]byte, 11)), store.ErrFull)
	must(t, client.Remove(ctx, "d"))
	must(t, w.Write(ctx, []byte("x")))
	must(t, w.Sync(ctx)(ctx))
	must(t, storetest.Put(ctx, client, "g", make([]byte, 11)))
	must(t, servers.FlipBit("g", 9))
	must(t, servers.Truncate("g", 2))
	storetest.WantFile(t, client, "g", []byte{0, 2})
	if counts := servers.Counts(); servers.Used() != 2 || counts.BytesWritten != 12 || counts.ByKind[memstore.OpCreate] != 3 {
		t.Fatalf("used %d, counts %+v", servers.Used(), counts)
	}
	must(t, servers.Delete("g"))
	want(t, servers.Delete("g"), fs.ErrNotExist)
}
