package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"syscall"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

// StoreOptions says how to open a store.
type StoreOptions struct {
	Options
	MakeRoot bool // else a missing root is fs.ErrNotExist
	ReadOnly bool // do not demand write permission on the root
}

// Store keeps the files of LUNs in an HDFS directory. It is what package lun takes.
type Store struct {
	store.Store
	client *Client
}

// OpenStore dials, checks that the URL's path is a directory that this user may write, and returns the store in it.
func OpenStore(ctx context.Context, url string, opt StoreOptions) (*Store, error) {
	c, err := Dial(ctx, url, opt.Options)
	if err != nil {
		return nil, err
	}
	if err := c.checkRoot(ctx, opt); err != nil {
		c.Close()
		if errors.Is(err, fs.ErrPermission) {
			err = fmt.Errorf("%w; have the directory made for %s (hdfs dfs -mkdir, -chown), or act as a user who may use it (HADOOP_USER_NAME, kinit or a keytab)", err, c.user)
		}
		return nil, fmt.Errorf("open the store %s: %w", url, err)
	}
	return &Store{register.Over(c.treeAt(c.Root())), c}, nil
}

func (c *Client) checkRoot(ctx context.Context, opt StoreOptions) error {
	info, err := c.Stat(ctx, c.Root())
	switch {
	case errors.Is(err, fs.ErrNotExist) && opt.MakeRoot:
		return c.MkdirAll(ctx, c.Root(), 0o755)
	case err != nil:
		return err
	case !info.IsDir():
		return fmt.Errorf("%s is a file; name a directory: %w", c.Root(), syscall.ENOTDIR)
	case opt.ReadOnly:
		return c.Access(ctx, c.Root(), 5)
	}
	return c.Access(ctx, c.Root(), 7)
}

// Client returns the client behind the store.
func (s *Store) Client() *Client { return s.client }

// Close ends the client.
func (s *Store) Close() error { return s.client.Close() }
