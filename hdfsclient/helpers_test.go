package hdfsclient

import (
	"bytes"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

const mib = 1 << 20

var (
	must    = storetest.Must
	want    = storetest.Want
	pattern = storetest.Pattern
	putFile = storetest.Put
)

func TestMain(m *testing.M) { os.Exit(hdfstest.Main(m)) }

func dial(t testing.TB, cluster *hdfstest.Cluster, opt Options) *Client {
	t.Helper()
	opt.ConfDir = cluster.ConfDir()
	c, err := Dial(t.Context(), cluster.URL, opt)
	must(t, err)
	t.Cleanup(func() { c.Close() })
	return c
}

// shared returns a client of the shared cluster, and a directory for the test.
func shared(t testing.TB) (*Client, string) {
	t.Helper()
	cluster := hdfstest.Shared(t)
	return dial(t, cluster, Options{DataNodeTimeout: 30 * time.Second}), cluster.TempDir(t)
}

// superuser returns a client for set-up, and for what only the superuser may do.
func superuser(t testing.TB) *Client {
	t.Helper()
	return dial(t, hdfstest.Shared(t), Options{User: hdfstest.Shared(t).Superuser()})
}

func create(t testing.TB, c *Client, path string, opt CreateOptions) *Writer {
	t.Helper()
	opt.Mode |= 0o644
	w, err := c.Create(t.Context(), path, opt)
	must(t, err)
	t.Cleanup(w.Abort)
	return w
}

// put writes a file in blocks of 1 MiB.
func put(t testing.TB, c *Client, path string, data []byte) {
	t.Helper()
	w := create(t, c, path, CreateOptions{BlockSize: mib})
	must(t, w.Write(t.Context(), data))
	must(t, w.Close(t.Context()))
}

func get(ctx context.Context, c *Client, path string) ([]byte, error) {
	r, err := c.Open(ctx, path)
	if err != nil {
		return nil, err
	}
	p := make([]byte, r.Size()+1)
	n, err := r.ReadAt(ctx, p, 0)
	if err == io.EOF { //nolint:errorlint // io.ReaderAt returns it bare
		err = nil
	}
	return p[:n], err
}

func wantContent(t testing.TB, c *Client, path string, data []byte) {
	t.Helper()
	got, err := get(t.Context(), c, path)
	must(t, err)
	wantBytes(t, got, data)
}

func wantBytes(t testing.TB, got, data []byte) {
	t.Helper()
	if !bytes.Equal(got, data) {
		t.Fatalf("got %d bytes that differ from the %d expected", len(got), len(data))
	}
}

func wantEqual[T comparable](t testing.TB, what string, got, expected T) {
	t.Helper()
	if got != expected {
		t.Fatalf("%s is %v, want %v", what, got, expected)
	}
}

// eventually waits for an attempt to succeed.
func eventually(t testing.TB, attempt func() error) {
	t.Helper()
	for deadline := time.Now().Add(2 * time.Minute); ; time.Sleep(100 * time.Millisecond) {
		if err := attempt(); err == nil || time.Now().After(deadline) {
			must(t, err)
			return
		}
	}
}

func errOf[T any](_ T, err error) error { return err }

// quickTimeout is for calls that are meant to time out.
const quickTimeout = 300 * time.Millisecond

// wantUnwell demands an error that the store's contract gives no meaning: one after which the caller tries again.
func wantUnwell(t testing.TB, err error) {
	t.Helper()
	if err == nil {
		t.Fatal("got no error")
	}
	for _, meaning := range []error{store.ErrFull, store.ErrDamaged, fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, syscall.EROFS, io.EOF} {
		if errors.Is(err, meaning) {
			t.Fatalf("%v passes for %q", err, meaning)
		}
	}
}
