package target_test

import (
	"context"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/target"
)

// call is a call to a testDisk.
type call struct {
	op  string // "read", "write", "atomic", "flush" or "save"
	off int64
}

// testDisk is a disk in memory that records its calls, and lets a hook delay or
// fail them. It answers without waiting only while it is fast.
type testDisk struct {
	*iscsitest.MemDisk
	fast, dropped, durable atomic.Bool

	mu    sync.Mutex
	hook  func(context.Context, call) error
	calls []call
}

func newDisk() *testDisk { return &testDisk{MemDisk: iscsitest.NewMemDisk(diskSize)} }

func (d *testDisk) setHook(hook func(context.Context, call) error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.hook = hook
}

func (d *testDisk) failWith(err error) { d.setHook(func(context.Context, call) error { return err }) }

// stall holds the next n calls of one kind, deaf to their contexts, until release is called.
func (d *testDisk) stall(t *testing.T, op string, n int64) (stalled func(), release func()) {
	var count atomic.Int64
	gate := make(chan struct{})
	d.setHook(func(_ context.Context, c call) error {
		if c.op == op && count.Add(1) <= n {
			<-gate
		}
		return nil
	})
	release = sync.OnceFunc(func() { close(gate) })
	t.Cleanup(release)
	return func() { eventually(t, "the disk is in a "+op, func() bool { return count.Load() > 0 }) }, release
}

// takeCalls returns the calls that have succeeded since it was last called.
func (d *testDisk) takeCalls() []call {
	d.mu.Lock()
	defer d.mu.Unlock()
	calls := d.calls
	d.calls = nil
	return calls
}

func (d *testDisk) wantCalls(t *testing.T, ops ...string) {
	t.Helper()
	if got := d.takeCalls(); !slices.EqualFunc(got, ops, func(c call, op string) bool { return c.op == op }) {
		t.Fatalf("the disk got %v, want %v", got, ops)
	}
}

func (d *testDisk) pass(ctx context.Context, c call, do func() error) error {
	d.mu.Lock()
	hook := d.hook
	d.mu.Unlock()
	if hook != nil {
		if err := hook(ctx, c); err != nil {
			return err
		}
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	d.calls = append(d.calls, c)
	return do()
}

func (d *testDisk) ReadAt(ctx context.Context, p []byte, off int64) error {
	return d.pass(ctx, call{"read", off}, func() error { return d.MemDisk.ReadAt(ctx, p, off) })
}

func (d *testDisk) WriteAt(ctx context.Context, p []byte, off int64) error {
	return d.pass(ctx, call{"write", off}, func() error { return d.MemDisk.WriteAt(ctx, p, off) })
}

func (d *testDisk) WriteAtomic(ctx context.Context, p []byte, off int64) error {
	return d.pass(ctx, call{"atomic", off}, func() error { return d.MemDisk.WriteAt(ctx, p, off) })
}

func (d *testDisk) Flush(ctx context.Context) error {
	return d.pass(ctx, call{op: "flush"}, func() error { return nil })
}

func (d *testDisk) SaveReservations(ctx context.Context, state []byte) error {
	return d.pass(ctx, call{op: "save"}, func() error { return d.MemDisk.SaveReservations(ctx, state) })
}

func (d *testDisk) TryReadAt(p []byte, off int64) bool {
	return d.fast.Load() && d.ReadAt(context.Background(), p, off) == nil
}

func (d *testDisk) TryWriteAt(p []byte, off int64) bool {
	return d.fast.Load() && d.WriteAt(context.Background(), p, off) == nil
}

func (d *testDisk) WriteCache() bool           { return !d.durable.Load() }
func (d *testDisk) MayHaveDroppedWrites() bool { return d.dropped.Load() }

// plainDisk hides the optional methods.
type plainDisk struct{ target.Disk }

// bothSpeeds runs a test on the path of the reader and on that of the workers.
func bothSpeeds(t *testing.T, test func(*testing.T, *testDisk)) {
	for name, fast := range map[string]bool{"fast": true, "slow": false} {
		t.Run(name, func(t *testing.T) {
			d := newDisk()
			d.fast.Store(fast)
			test(t, d)
		})
	}
}
