package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"math"
	"path"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// Defaults is how the cluster and this client are set.
type Defaults struct {
	BlockSize   int64
	Replication int // of this client's new files
	MinReplicas int // of this client's syncs
	SafeMode    bool
}

// Defaults asks the NameNode.
func (c *Client) Defaults(ctx context.Context) (Defaults, error) {
	var safe wire.Result
	if err := c.ask(ctx, "setSafeMode", &wire.Number{Value: wire.SafeModeGet}, &safe); err != nil {
		return Defaults{}, fmt.Errorf("ask for safe mode: %w", err)
	}
	return Defaults{BlockSize: c.defaults.BlockSize, Replication: c.opt.Replication, MinReplicas: c.opt.MinReplicas, SafeMode: safe.OK}, nil
}

// DataNode is a DataNode as the NameNode last heard of it.
type DataNode struct {
	Addr      string // what this client dials
	Live      bool
	Remaining int64 // free bytes

	node *datanode.Node
}

// DataNodes lists the live ones and then the dead. The NameNode tells only the superuser, and others EPERM.
func (c *Client) DataNodes(ctx context.Context) ([]DataNode, error) {
	var nodes []DataNode
	for _, kind := range []int64{wire.ReportLive, wire.ReportDead} {
		report, err := c.report(ctx, kind)
		if err != nil {
			return nil, fmt.Errorf("list the DataNodes: %w", err)
		}
		for _, info := range report {
			n := c.datanodes.Node(info)
			nodes = append(nodes, DataNode{Addr: n.Addr, Live: kind == wire.ReportLive, Remaining: info.Remaining, node: n})
		}
	}
	return nodes, nil
}

func (c *Client) report(ctx context.Context, kind int64) ([]wire.DatanodeInfo, error) {
	var resp wire.ReportResponse
	err := c.ask(ctx, "getDatanodeReport", &wire.Number{Value: kind}, &resp)
	return resp.Nodes, err
}

// Probe checks that a node from DataNodes serves its data port, as a frozen one does not, and returns the round trip.
func (c *Client) Probe(ctx context.Context, n DataNode) (time.Duration, error) {
	if n.node == nil {
		return 0, fmt.Errorf("%q is not from the list of DataNodes", n.Addr)
	}
	start := time.Now()
	err := n.node.Probe(ctx, c.opt.DataNodeTimeout)
	return time.Since(start), err
}

// Space is the room under a path, in bytes of file contents at this client's replication.
type Space struct {
	Total, Free      int64
	Files, FreeFiles int64  // the tightest name quota and what is left of it; both 0 without one
	QuotaDir         string // the directory whose quota limits Free, or "" if the disks do
}

// Space reports the room under a directory, within its own quotas and those above it that the user may read.
func (c *Client) Space(ctx context.Context, dir string) (s Space, err error) {
	err = on("measure the space under", dir, func() error {
		var stats wire.StatsResponse
		if err := c.ask(ctx, "getFsStats", &wire.Empty{}, &stats); err != nil {
			return err
		}
		s = Space{Total: stats.Capacity, Free: stats.Remaining}
		for at := dir; ; at = path.Dir(at) {
			quota, err := c.quota(ctx, at)
			if err != nil {
				return err
			}
			if s.limit(at, quota); at == "/" || path.Dir(at) == path.Dir(PathOf(0)) {
				return nil
			}
		}
	})
	s.Total, s.Free = s.Total/int64(c.opt.Replication), s.Free/int64(c.opt.Replication)
	return s, err
}

func (s *Space) limit(dir string, q wire.QuotaUsage) {
	if q.SpaceQuota >= 0 {
		s.Total = min(s.Total, q.SpaceQuota)
		if free := max(0, q.SpaceQuota-q.Space); free < s.Free {
			s.Free, s.QuotaDir = free, dir
		}
	}
	if free := max(0, q.NameQuota-q.Names); q.NameQuota > 0 && (s.Files == 0 || free < s.FreeFiles) {
		s.Files, s.FreeFiles = q.NameQuota, free
	}
}

// To answer for a directory that has no quota, or to find that the user may not ask, the NameNode walks what is
// under it. Such a directory is therefore asked about only now and then, unless it is small.
const (
	largeDirectory = 20_000
	noQuotaFor     = 5 * time.Minute
	maxNoQuota     = 1024
)

type quotaKey struct{ user, dir string }

func (c *Client) quota(ctx context.Context, dir string) (wire.QuotaUsage, error) {
	none, key := wire.QuotaUsage{NameQuota: -1, SpaceQuota: -1}, quotaKey{c.user, dir}
	c.mu.Lock()
	until := c.noQuota[key]
	c.mu.Unlock()
	if time.Now().Before(until) {
		return none, nil
	}
	var resp wire.QuotaResponse
	err := c.ask(ctx, "getQuotaUsage", &wire.Name{Name: dir}, &resp)
	q := resp.Usage
	if q.NameQuota == math.MaxInt64 { // how "/" has none
		q.NameQuota = -1
	}
	if large := q.NameQuota < 0 && q.SpaceQuota < 0 && q.Names > largeDirectory; !large && !errors.Is(err, syscall.EACCES) {
		return q, err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.noQuota) >= maxNoQuota {
		clear(c.noQuota)
	}
	c.noQuota[key] = time.Now().Add(noQuotaFor)
	return none, nil
}

// full tells why the NameNode found too few DataNodes for a block, which it reports in the same words whether they
// are full or gone.
func (c *Client) full(ctx context.Context, blockSize int64, needed int) bool {
	// The NameNode also sets room aside for the blocks that are being written.
	room := 8 * blockSize
	if live, err := c.report(ctx, wire.ReportLive); err == nil {
		reporting, roomy := 0, 0
		for _, n := range live {
			reporting += int(min(n.Capacity, 1))
			if n.Remaining >= room {
				c.datanodes.Node(n) // for Trusted to choose from
				roomy++
			}
		}
		return reporting >= needed && roomy < needed
	}
	var stats wire.StatsResponse
	err := c.ask(ctx, "getFsStats", &wire.Empty{}, &stats)
	return err == nil && stats.Capacity > 0 && stats.Remaining < max(room*int64(needed), stats.Capacity/100)
}
