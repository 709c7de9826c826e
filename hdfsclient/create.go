package hdfsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"syscall"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// CreateOptions describes a new file.
type CreateOptions struct {
	Mode        fs.FileMode // with no umask
	Replication int         // 0: the client's
	BlockSize   int64       // 0: the cluster's. A quota must have room for a whole block while the file is open
	Parents     bool
}

// Create makes a new file, or fails with EEXIST. In an erasure-coded directory it is a replicated one.
func (c *Client) Create(ctx context.Context, name string, opt CreateOptions) (w *Writer, err error) {
	err = on("create", name, func() (err error) {
		if opt.Replication < 0 || opt.Replication > maxReplication || opt.BlockSize < 0 || opt.BlockSize%int64(c.defaults.BytesPerChecksum) != 0 {
			return syscall.EINVAL
		}
		req := wire.CreateRequest{
			Path: name, Permission: permissionOf(opt.Mode), Client: newLeaseName(), Parents: opt.Parents,
			Flags:       wire.CreateNew | wire.CreateShouldReplicate,
			Replication: cmp.Or(opt.Replication, c.opt.Replication), BlockSize: cmp.Or(opt.BlockSize, c.defaults.BlockSize),
			CryptoVersions: []int{wire.CryptoEncryptionZones},
		}
		var resp wire.StatusResponse
		if err := c.change(ctx, "create", &req, &resp); errors.Is(err, syscall.EBUSY) { // it exists, and is open
			return syscall.EEXIST
		} else if err != nil {
			return err
		}
		if w, err = c.newWriter(ctx, name, req.Client, resp.Status); err != nil && resp.Status != nil {
			_ = c.remove(ctx, PathOf(resp.Status.ID), false) // else an empty file stays
		}
		return err
	})
	return w, err
}

// Append opens a closed file at its end. It fails with EBUSY while another client writes the file.
func (c *Client) Append(ctx context.Context, name string) (w *Writer, err error) {
	err = on("append to", name, func() (err error) {
		req := wire.LeaseRequest{Path: name, Client: newLeaseName()}
		var resp wire.AppendResponse
		if err := c.change(ctx, "append", &req, &resp); errors.Is(err, syscall.EEXIST) {
			return syscall.EISDIR
		} else if errors.Is(err, syscall.EOPNOTSUPP) {
			return fmt.Errorf("a file with erasure coding cannot be appended to: %w", syscall.EOPNOTSUPP)
		} else if err != nil {
			return err
		}
		if w, err = c.newWriter(ctx, name, req.Client, resp.Status); err != nil {
			return err
		}
		if err = w.resume(ctx, resp.Block); err != nil {
			w.Abort()
			w = nil
		}
		return err
	})
	return w, err
}

func (c *Client) newWriter(ctx context.Context, name, lease string, status *wire.FileStatus) (*Writer, error) {
	if status == nil || status.BlockSize <= 0 || status.Replication <= 0 {
		return nil, errors.New("the NameNode did not describe the file")
	}
	info := infoOf(path.Base(name), status)
	w := &Writer{
		client: c, name: name, lease: lease, info: info, resilient: true, base: info.Size,
		chunk: c.defaults.BytesPerChecksum, minReplicas: min(c.opt.MinReplicas, info.Replication),
	}
	w.keepLease()
	var err error
	if info.ErasureCoded {
		err = fmt.Errorf("a file with erasure coding cannot be written: %w", syscall.EOPNOTSUPP)
	} else {
		w.cipher, err = c.cipher(ctx, status.Encryption)
	}
	if err != nil {
		w.Abort()
		return nil, err
	}
	return w, nil
}

// resume takes up the last block of a file. The NameNode hands it over only if it has room.
func (w *Writer) resume(ctx context.Context, last *wire.LocatedBlock) error {
	if last != nil {
		target, err := w.client.datanodes.Target(*last)
		w.block = &openBlock{Target: target}
		w.base, w.sent = last.Offset, last.Block.Size
		return err
	}
	if w.base == 0 {
		return nil
	}
	var resp wire.LocationsResponse
	if err := w.client.ask(ctx, "getBlockLocations", &wire.LocationsRequest{Path: PathOf(w.info.ID), Offset: w.base - 1, Length: 1}, &resp); err != nil {
		return err
	}
	if resp.Locations == nil || resp.Locations.Last == nil {
		return errors.New("the NameNode did not name the last block")
	}
	w.previous = &resp.Locations.Last.Block
	return nil
}
