package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"path"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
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

func (c *caller) report(ctx context.Context, kind int64) ([]wire.DatanodeInfo, error) {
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

// Snapshots returns the paths of the HDFS snapshots of dir and of the directories above it, as far as the user may
// list them. It costs one light call for each element of the path, which need not exist.
func (c *Client) Snapshots(ctx context.Context, dir string) (snapshots []string, err error) {
	for at := dir; ; at = path.Dir(at) {
		holder := path.Join(at, ".snapshot")
		page, _, err := c.List(ctx, holder, "")
		if errors.As(err, new(*rpc.Unavailable)) || ctx.Err() != nil { // any other says that there are none to see
			return nil, orEnded(ctx, err)
		}
		for _, info := range page {
			snapshots = append(snapshots, path.Join(holder, info.Name))
		}
		if at == path.Dir(at) {
			return snapshots, nil
		}
	}
}

// full tells why the NameNode found too few DataNodes for a block, which it reports in the same words whether they
// are full or gone.
func (c *caller) full(ctx context.Context, blockSize int64, needed int) bool {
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
