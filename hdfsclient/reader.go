package hdfsclient

import (
	"context"
	"errors"
	"io"
	"strings"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/store"
)

// Reader reads one version of a file. It holds no resources, and is safe for concurrent use.
type Reader struct {
	client *Client
	name   string
	info   FileInfo
	file   file
}

// Open pins the file that a path names now, at its length now, with the flushed bytes of an open one. The reader
// follows it through renames, except behind a router. Once it is deleted or replaced, a read gives that version's bytes
// or ESTALE.
func (c *Client) Open(ctx context.Context, path string) (*Reader, error) {
	var r *Reader
	err := c.at(ctx, "open", path, func(c *Client, path string) (err error) {
		for range 3 { // the file may be replaced between the two calls
			if r, err = c.open(ctx, path); !errors.Is(err, syscall.ESTALE) {
				break
			}
		}
		return err
	})
	return r, err
}

func (c *Client) open(ctx context.Context, path string) (*Reader, error) {
	info, err := c.stat(ctx, path)
	if err != nil {
		return nil, err
	}
	r := &Reader{client: c, name: path, info: info, file: file{path: PathOf(info.ID), pinned: true}}
	if c.routed || strings.Contains(path, "/.snapshot/") || strings.HasPrefix(path, "/.reserved/raw/") {
		r.file.path = path // the ID would name a stranger, or the present, decrypted file
	}
	if r.info.Size, err = c.blocks().measure(ctx, &r.file, 0); err != nil {
		return nil, staleIfGone(err)
	}
	if _, err := c.Find(ctx, path, info.ID); err != nil { // the blocks must be those of the file that was described
		return nil, staleIfGone(err)
	}
	r.file.reached(r.info.Size)
	return r, nil
}

// OpenLength reports whether a client is writing a file, and if so how many bytes a new reader would see, which
// FileInfo.Size lags behind. For a closed file that costs one light call. Unlike Open it never takes a lease away.
func (c *Client) OpenLength(ctx context.Context, path string) (length int64, open bool, err error) {
	err = c.at(ctx, "measure", path, func(c *Client, path string) error {
		var closed wire.Result
		if err := c.ask(ctx, "isFileClosed", &wire.Name{Name: path}, &closed); err != nil || closed.OK {
			return err
		}
		open = true
		var resp wire.LocationsResponse
		if err := c.ask(ctx, "getBlockLocations", &wire.LocationsRequest{Path: path, Length: 1}, &resp); err != nil {
			return err
		}
		located := resp.Locations
		if located == nil {
			return syscall.ENOENT
		}
		length = located.Length
		if located.Last == nil || located.LastComplete || located.Erasure != nil {
			return nil
		}
		last := c.datanodes.Block(*located.Last)
		visible, err := openLength(ctx, &last, 0)
		length = located.Last.Offset + visible
		return err
	})
	return length, open, err
}

func staleIfGone(err error) error {
	if errors.Is(err, syscall.ENOENT) {
		return syscall.ESTALE
	}
	return err
}

// Info describes the file as it was opened, with its true length.
func (r *Reader) Info() FileInfo { return r.info }

// Growing reports whether a client was writing the file when its blocks were last located.
func (r *Reader) Growing() bool { return r.file.layout.Load().growing }

// Size returns the length at which the file was opened.
func (r *Reader) Size() int64 { return r.info.Size }

// ReadAt is that of io.ReaderAt, with checksums verified. While no replica can be reached it keeps trying, for half
// of Options.Timeout.
func (r *Reader) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	if off < 0 {
		return 0, pathError("read", r.name, syscall.EINVAL)
	}
	n := int(max(0, min(int64(len(p)), r.info.Size-off)))
	if n > 0 {
		if err := r.fill(ctx, p[:n], off); err != nil {
			return 0, pathError("read", r.name, staleIfGone(err))
		}
	}
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

func (r *Reader) fill(ctx context.Context, p []byte, off int64) error {
	deadline := time.Now().Add(r.client.opt.Timeout / 2)
	for pause := (rpc.Backoff{Next: 100 * time.Millisecond, Max: time.Second}); ; {
		err := r.client.blocks().read(ctx, &r.file, p, off, nil)
		if err == nil || !errors.As(err, new(*replicaError)) || errors.Is(err, store.ErrDamaged) {
			return err
		}
		if !pause.Wait(ctx, deadline) {
			return orEnded(ctx, err)
		}
	}
}
