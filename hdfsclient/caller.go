package hdfsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
)

// caller is one user's line to one cluster. It knows no mount table: its paths are the cluster's own.
type caller struct {
	*cluster
	user     string
	login    *kerberos.Login // nil without Kerberos
	local    *localUser      // nil unless it is from As
	namenode *rpc.NameNode
	checked  atomic.Int64 // when As last looked at the ticket cache, in Unix nanoseconds
}

// hail makes the first call, and settles the options that depend on the cluster.
func (c *caller) hail(ctx context.Context) error {
	var resp wire.DefaultsResponse
	c.calls.Add(1)
	switch err := c.namenode.Hail(ctx, "getServerDefaults", &wire.Empty{}, &resp); {
	case errors.Is(err, ErrCredentials):
		return err
	case errors.As(err, new(*rpc.Unavailable)):
		return fmt.Errorf("%w; check that HDFS runs, and that the address is the NameNode's RPC port or a nameservice in HADOOP_CONF_DIR", err)
	case errors.Is(err, syscall.EACCES) && c.login == nil && c.settings.Kerberos:
		return fmt.Errorf("%w: %w; fetch a new token for HADOOP_TOKEN_FILE_LOCATION, or give a keytab", ErrCredentials, err)
	case errors.Is(err, syscall.EACCES) && c.login == nil:
		return fmt.Errorf("%w; if the cluster uses Kerberos, set HADOOP_CONF_DIR, and run kinit or give a keytab", err)
	case err != nil:
		return err
	}
	var err error
	if c.routed, err = c.namenode.IsRouter(ctx); err != nil {
		return err
	}
	c.defaults = resp.Defaults
	c.defaults.BlockSize = cmp.Or(c.settings.blockSize, c.defaults.BlockSize)
	if chunk := c.defaults.BytesPerChecksum; chunk <= 0 || packetSize%chunk != 0 {
		return fmt.Errorf("dfs.bytes-per-checksum is %d, and must be a power of two up to %d", chunk, packetSize)
	}
	if c.defaults.EncryptTransfer {
		c.datanodes.Key = c.encryptionKey
	}
	c.opt.Replication = max(1, cmp.Or(c.opt.Replication, int(c.settings.replication), c.defaults.Replication))
	c.opt.MinReplicas = cmp.Or(c.opt.MinReplicas, min(2, c.opt.Replication))
	if c.opt.MinReplicas > c.opt.Replication {
		return fmt.Errorf("the minimum of %d replicas is more than the replication, %d", c.opt.MinReplicas, c.opt.Replication)
	}
	return nil
}

func (c *caller) encryptionKey(ctx context.Context, fresh bool) (*wire.DataEncryptionKey, error) {
	if key := c.transferKey.Load(); key != nil && !fresh && time.Until(time.UnixMilli(key.Expiry)) > time.Minute {
		return key, nil
	}
	var resp wire.KeyResponse
	err := c.ask(ctx, "getDataEncryptionKey", &wire.Empty{}, &resp)
	c.transferKey.Store(resp.Key)
	return resp.Key, err
}

// stillValid notices within a second that the user has run kdestroy, or kinit as someone else.
func (c *caller) stillValid() bool {
	now := time.Now().UnixNano()
	if c.login == nil || c.proxied() || now-c.checked.Load() < int64(time.Second) {
		return true
	}
	valid := c.login.Current()
	if valid {
		c.checked.Store(now)
	}
	return valid
}

func (c *caller) retire() {
	c.namenode.Drain()
	if c.login != nil && !c.proxied() {
		c.login.Close()
	}
}

// proxied reports whether the client's login is that of another, who acts for it.
func (c *caller) proxied() bool { return c.local != nil && c.opt.Proxy }

// ask makes a NameNode call that changes nothing.
func (c *caller) ask(ctx context.Context, method string, req, resp any) error {
	if c.life.Err() != nil {
		return errClosed
	}
	c.calls.Add(1)
	return c.namenode.Ask(ctx, method, req, resp)
}

// tell makes a call that only an active NameNode takes.
func (c *caller) tell(ctx context.Context, method string, req, resp any) error {
	if c.life.Err() != nil {
		return errClosed
	}
	c.calls.Add(1)
	return c.namenode.Call(ctx, method, req, resp)
}

// change makes a NameNode call that is journalled.
func (c *caller) change(ctx context.Context, method string, req, resp any) error {
	defer c.changes.Add(1)
	err := c.tell(ctx, method, req, resp)
	if errors.Is(err, syscall.EDQUOT) {
		c.quotas.exceeded()
	}
	return err
}

// chore does in the background what is good to do and safe to leave undone.
func (c *caller) chore(what, path string, do func(context.Context) error) {
	if !c.chores.TryAcquire(1) {
		return
	}
	go func() {
		defer c.chores.Release(1)
		if err := do(c.life); err != nil {
			c.opt.Logger.Debug("could not "+what, "path", path, "error", err)
		}
	}()
}
