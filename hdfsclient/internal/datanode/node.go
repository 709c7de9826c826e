package datanode

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"slices"
	"strconv"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/idle"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

const (
	maxNodes = 1 << 14
	maxIdle  = 64
	// keepAlive is just under the 4 s after which a DataNode hangs up.
	keepAlive = 3500 * time.Millisecond
	// probation is how long a suspect is left alone before each probe.
	probation = 5 * time.Second
	// forgetAfter drops a suspect that has left the cluster.
	forgetAfter = time.Hour
)

// Cluster is the DataNodes that a client has met. Set its fields before use.
type Cluster struct {
	Timeout     time.Duration // how long a node may stay silent
	Heartbeat   time.Duration // how long a pipeline may lie idle before it tells the nodes that it lives
	UseHostname bool
	Protection  sasl.Protection // dfs.data.transfer.protection
	RPC         sasl.Protection // hadoop.rpc.protection
	// Key, if set, returns the secret for dfs.encrypt.data.transfer: with fresh, not from a cache.
	Key func(ctx context.Context, fresh bool) (*wire.DataEncryptionKey, error)
	Log *slog.Logger

	moves   moves
	hedging hedging

	mu       sync.Mutex
	nodes    map[wire.DatanodeInfo]*Node
	suspects []*Node
}

// Node is a DataNode.
type Node struct {
	ID   wire.DatanodeID
	Addr string // for data

	cluster *Cluster
	rack    string
	ipcAddr string
	conns   idle.Pool[*conn]
	calls   idle.Pool[*rpc.Conn]

	suspectSince atomic.Int64 // Unix nanoseconds; 0 while the node is trusted
	nextProbe    atomic.Int64
	bannedUntil  atomic.Int64
	nextTrial    atomic.Int64 // 0 unless it is lagging
	record       record
}

// Node returns the node that the NameNode has described.
func (c *Cluster) Node(info wire.DatanodeInfo) *Node {
	id := info.ID
	info = wire.DatanodeInfo{ID: id, Rack: info.Rack}
	c.mu.Lock()
	defer c.mu.Unlock()
	if n := c.nodes[info]; n != nil {
		return n
	}
	if c.nodes == nil || len(c.nodes) >= maxNodes {
		c.nodes = map[wire.DatanodeInfo]*Node{}
	}
	host := id.IP
	if c.UseHostname {
		host = id.Host
	}
	n := &Node{ID: id, rack: info.Rack, cluster: c, Addr: hostPort(host, id.XferPort), ipcAddr: hostPort(host, id.IPCPort)}
	n.conns.Max, n.conns.TTL = maxIdle, keepAlive
	n.calls.Max, n.calls.TTL = maxIdle, keepAlive
	c.nodes[info] = n
	return n
}

func hostPort(host string, port int) string { return net.JoinHostPort(host, strconv.Itoa(port)) }

// Drain closes the idle connections.
func (c *Cluster) Drain() {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		n.conns.Drain()
		n.calls.Drain()
	}
}

// Suspects returns the nodes to keep out of a new pipeline.
func (c *Cluster) Suspects() []*Node {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.suspects = slices.DeleteFunc(c.suspects, func(n *Node) bool {
		if since := n.suspectSince.Load(); time.Since(time.Unix(0, since)) > forgetAfter {
			n.suspectSince.CompareAndSwap(since, 0)
		}
		return !n.suspect()
	})
	return slices.Clone(c.suspects)
}

// Trusted returns up to so many nodes, at random, that are not suspects. It names them as the NameNode does.
func (c *Cluster) Trusted(count int) (addrs []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, n := range c.nodes {
		if len(addrs) < count && !n.suspect() {
			addrs = append(addrs, hostPort(n.ID.IP, n.ID.XferPort))
		}
	}
	return addrs
}

// Recheck probes the suspects now, for a writer that cannot do without them, and trusts those that answer.
func (c *Cluster) Recheck(ctx context.Context) {
	suspects := c.Suspects()
	for i, err := range probeAll(ctx, suspects, c.Timeout/2) {
		if err == nil {
			suspects[i].trust()
		}
	}
}

// suspect reports whether the node is one, and has it probed in the background when that is due.
func (n *Node) suspect() bool {
	if n.suspectSince.Load() == 0 {
		return false
	}
	now := time.Now()
	if due := n.nextProbe.Load(); now.UnixNano() >= due && n.nextProbe.CompareAndSwap(due, now.Add(probation).UnixNano()) {
		go func() {
			if n.Probe(context.Background(), n.cluster.Timeout/2) == nil {
				n.trust()
			}
		}()
	}
	return true
}

func (n *Node) blame(cause error) {
	now := time.Now()
	n.nextProbe.Store(now.Add(probation).UnixNano())
	n.conns.Drain()
	n.calls.Drain()
	if n.suspectSince.Swap(now.UnixNano()) != 0 {
		return
	}
	c := n.cluster
	c.Log.Warn("avoiding a DataNode", "datanode", n.Addr, "error", cause)
	c.mu.Lock()
	defer c.mu.Unlock()
	if !slices.Contains(c.suspects, n) {
		c.suspects = append(c.suspects, n)
	}
}

func (n *Node) trust() {
	if n.suspectSince.Load() != 0 && !n.banned() && n.suspectSince.Swap(0) != 0 {
		n.cluster.Log.Info("a DataNode answers again", "datanode", n.Addr)
	}
}

// Probe checks that the node serves its data port. It sends nothing, and waits for the node to hang up in turn:
// the kernel accepts connections for a frozen process, but does not close them.
func (n *Node) Probe(ctx context.Context, timeout time.Duration) error {
	ctx, cancel := context.WithTimeout(ctx, timeout)
	defer cancel()
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", n.Addr)
	if err != nil {
		return n.failure(err)
	}
	defer tcp.Close()
	defer context.AfterFunc(ctx, func() { tcp.Close() })()
	if err = tcp.(*net.TCPConn).CloseWrite(); err == nil {
		_, err = tcp.Read(make([]byte, 1))
	}
	switch {
	case err == nil || errors.Is(err, io.EOF):
		return nil
	case ctx.Err() != nil:
		return n.failure(fmt.Errorf("no answer in %v", timeout))
	}
	return n.failure(err)
}

func probeAll(ctx context.Context, nodes []*Node, timeout time.Duration) []error {
	errs := make([]error, len(nodes))
	var wg sync.WaitGroup
	for i, n := range nodes {
		wg.Go(func() { errs[i] = n.Probe(ctx, timeout) })
	}
	wg.Wait()
	return errs
}

// failure keeps the cause as text: the errno of a socket, or its io.EOF, says nothing about a file.
func (n *Node) failure(cause error) error {
	return errors.New("DataNode " + n.Addr + ": " + cause.Error())
}

// Infos returns nodes as the protocols name them.
func Infos(nodes []*Node) []wire.DatanodeInfo {
	infos := make([]wire.DatanodeInfo, len(nodes))
	for i, n := range nodes {
		infos[i] = wire.DatanodeInfo{ID: n.ID, Rack: n.rack}
	}
	return infos
}
