package hdfsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"syscall"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
	"golang.org/x/sync/semaphore"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
)

const (
	maxUsers  = 256
	maxChores = 64
	// choreGrace is how long Close lets work in the background go on.
	choreGrace = time.Second
)

// ErrCredentials is under every error about a keytab, a ticket cache or the KDC.
var ErrCredentials = kerberos.ErrCredentials

var errClosed = fmt.Errorf("the HDFS client: %w", fs.ErrClosed)

// Client acts on a cluster as one user. Its paths are absolute, not relative to the URL's.
type Client struct {
	*cluster
	user     string
	login    *kerberos.Login // nil without Kerberos
	local    *localUser      // nil unless it is from As
	namenode *rpc.NameNode
	checked  atomic.Int64 // when As last looked at the ticket cache, in Unix nanoseconds
}

// cluster is what the users of one Dial share.
type cluster struct {
	opt       Options
	asked     Options // before the cluster's defaults were filled in
	routed    bool
	view      *view // nil unless paths are those of a mount table
	settings  settings
	defaults  wire.ServerDefaults
	service   rpc.Service
	datanodes datanode.Cluster
	owner     *Client
	users     *lru.Cache[localUser, *Client]
	quotas    *quotaBook

	*tally
	minBlockSize atomic.Int64 // as a NameNode has stated it
	transferKey  atomic.Pointer[wire.DataEncryptionKey]

	life   context.Context
	end    context.CancelFunc
	chores *semaphore.Weighted
}

type tally struct{ calls, changes atomic.Uint64 }

type localUser struct {
	name string
	uid  uint32
}

// Dial connects to hdfs://HOST[:PORT][/PATH], hdfs://NAMESERVICE[/PATH], hdfs:///PATH or viewfs://TABLE[/PATH]. It
// fails within seconds rather than wait for a NameNode. It does not look at PATH.
func Dial(ctx context.Context, url string, opt Options) (*Client, error) {
	return dialAs(ctx, url, opt, forAll)
}

func dialAs(ctx context.Context, url string, opt Options, use purpose) (*Client, error) {
	if err := opt.complete(); err != nil {
		return nil, err
	}
	s, err := resolve(url, opt, use)
	if err != nil {
		return nil, err
	}
	c, err := connect(ctx, s, opt, new(tally))
	if err != nil {
		return nil, fmt.Errorf("connect to %s: %w", url, err)
	}
	return c, nil
}

func connect(ctx context.Context, s settings, opt Options, calls *tally) (_ *Client, err error) {
	cl := newCluster(s, opt)
	cl.tally, cl.service.Addrs = calls, s.servers(ctx)
	if cl.owner, err = cl.firstClient(ctx); err != nil {
		return nil, err
	}
	if err := cl.owner.hail(ctx); err != nil {
		cl.owner.Close()
		return nil, err
	}
	return cl.owner, nil
}

func newCluster(s settings, opt Options) *cluster {
	cl := &cluster{
		opt: opt, asked: opt, settings: s, chores: semaphore.NewWeighted(maxChores), quotas: newQuotaBook(),
		service: rpc.Service{Trust: s.trust, Timeout: opt.Timeout, Log: opt.Logger},
		datanodes: datanode.Cluster{
			Timeout: opt.DataNodeTimeout, Protection: s.data, RPC: s.rpc, Log: opt.Logger,
			Heartbeat:   time.Duration(min(cmp.Or(s.socketMillis, 60_000)/4, 5000)) * time.Millisecond,
			UseHostname: s.flag("dfs.client.use.datanode.hostname"),
		},
	}
	if s.table != nil {
		cl.view = &view{Table: s.table, made: time.Now()}
	}
	cl.life, cl.end = context.WithCancel(context.Background())
	cl.users, _ = lru.NewWithEvict(maxUsers, func(_ localUser, c *Client) { c.retire() }) // fails only for a size of 0
	return cl
}

// hail makes the first call, and settles the options that depend on the cluster.
func (c *Client) hail(ctx context.Context) error {
	var resp wire.DefaultsResponse
	c.calls.Add(1)
	switch err := c.namenode.Hail(ctx, "getServerDefaults", &wire.Empty{}, &resp); {
	case errors.Is(err, ErrCredentials):
		return err
	case errors.As(err, new(*rpc.Unavailable)):
		return fmt.Errorf("%w; check that HDFS runs, and that the address is the NameNode's RPC port or a nameservice in HADOOP_CONF_DIR", err)
	case errors.Is(err, syscall.EACCES) && c.Delegated():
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

func (c *Client) encryptionKey(ctx context.Context, fresh bool) (*wire.DataEncryptionKey, error) {
	if key := c.transferKey.Load(); key != nil && !fresh && time.Until(time.UnixMilli(key.Expiry)) > time.Minute {
		return key, nil
	}
	var resp wire.KeyResponse
	err := c.ask(ctx, "getDataEncryptionKey", &wire.Empty{}, &resp)
	c.transferKey.Store(resp.Key)
	return resp.Key, err
}

// As returns a client that acts as a local user: by name on a plain cluster or with Options.Proxy, and else by that
// user's own ticket cache. It is cheap enough to call for each request. A client that has fallen out of the pool
// behind it keeps working, with its open files.
func (c *Client) As(name string, uid uint32) (*Client, error) {
	key := localUser{name, uid}
	if known, ok := c.users.Get(key); ok {
		if known.stillValid() {
			return known, nil
		}
		c.users.Remove(key)
	}
	var fresh *Client
	var err error
	switch {
	case c.settings.Kerberos && !c.opt.Proxy:
		fresh, err = c.logIn(kerberos.CacheOf(uid))
	case name == "":
		err = fmt.Errorf("user %d has no name: %w", uid, syscall.EACCES)
	default:
		fresh = c.newClient(name, rpc.Auth{User: name, Kerberos: c.owner.login})
	}
	if err != nil {
		return nil, err
	}
	fresh.local = &key
	if rival, found, _ := c.users.PeekOrAdd(key, fresh); found {
		fresh.retire()
		return rival, nil
	}
	return fresh, nil
}

// stillValid notices within a second that the user has run kdestroy, or kinit as someone else.
func (c *Client) stillValid() bool {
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

func (c *Client) retire() {
	c.namenode.Drain()
	if c.login != nil && !c.proxied() {
		c.login.Close()
	}
}

// proxied reports whether the client's login is that of another, who acts for it.
func (c *Client) proxied() bool { return c.local != nil && c.opt.Proxy }

// Close ends a client from Dial, and with it those from As and all writers. On one of those it does nothing.
func (c *Client) Close() error {
	if c != c.owner {
		return nil
	}
	grace, cancel := context.WithTimeout(c.life, choreGrace)
	defer cancel()
	_ = c.chores.Acquire(grace, maxChores) // none of them is essential
	c.end()
	c.users.Purge()
	c.retire()
	c.datanodes.Drain()
	return nil
}

// Root returns the URL's path, cleaned.
func (c *Client) Root() string { return c.settings.Root }

// User returns the short name by which HDFS knows this client.
func (c *Client) User() string { return c.user }

// Calls counts NameNode calls. Mutating ones are those that the NameNode journals.
type Calls struct{ Total, Mutating uint64 }

// Calls returns the count of this client and all that share its Dial.
func (c *Client) Calls() Calls {
	changes := c.changes.Load()
	return Calls{Total: c.calls.Load(), Mutating: changes}
}

// ask makes a NameNode call that changes nothing.
func (c *Client) ask(ctx context.Context, method string, req, resp any) error {
	if c.life.Err() != nil {
		return errClosed
	}
	c.calls.Add(1)
	return c.namenode.Ask(ctx, method, req, resp)
}

// tell makes a call that only an active NameNode takes.
func (c *Client) tell(ctx context.Context, method string, req, resp any) error {
	if c.life.Err() != nil {
		return errClosed
	}
	c.calls.Add(1)
	return c.namenode.Call(ctx, method, req, resp)
}

// change makes a NameNode call that is journalled.
func (c *Client) change(ctx context.Context, method string, req, resp any) error {
	defer c.changes.Add(1)
	err := c.tell(ctx, method, req, resp)
	if errors.Is(err, syscall.EDQUOT) {
		c.quotas.exceeded()
	}
	return err
}

// chore does in the background what is good to do and safe to leave undone.
func (c *Client) chore(what, path string, do func(context.Context) error) {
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
