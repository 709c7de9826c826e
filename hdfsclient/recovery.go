package hdfsclient

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

const (
	// window is how many packets a resilient writer may have unacknowledged.
	window = 32
	// maxRebuilds bounds the pipelines that are tried in one call.
	maxRebuilds = 8
)

// retained is a packet that may have to be sent again.
type retained struct {
	datanode.Packet
	seqno int64 // -1 until it is sent on the present pipeline
}

func (w *Writer) sendRetained(ctx context.Context, pk datanode.Packet) error {
	w.backlog = append(w.backlog, retained{pk, -1})
	return w.drain(ctx, window)
}

// drain sends the backlog, and waits until at most so many packets of it are left.
func (w *Writer) drain(ctx context.Context, leave int) error {
	for attempt := 0; len(w.backlog) > 0; attempt++ {
		err := w.push(ctx, leave)
		w.forgetAcknowledged()
		failure, ok := errors.AsType[*datanode.Failure](err)
		if !ok || attempt == maxRebuilds {
			return err
		}
		if len(w.backlog) == 0 {
			break
		}
		stage := datanode.StageStreamRecovery
		if w.backlog[0].Last {
			stage = datanode.StageAppendRecovery
		}
		w.block.Size = w.backlog[0].Offset
		if err := w.rebuild(ctx, stage, failure); err != nil {
			return err
		}
		for i := range w.backlog {
			w.backlog[i].seqno = -1
		}
	}
	return nil
}

func (w *Writer) push(ctx context.Context, leave int) error {
	for i := range w.backlog {
		if pk := &w.backlog[i]; pk.seqno < 0 {
			seqno, err := w.block.pipeline.Send(ctx, pk.Packet)
			if err != nil {
				return err
			}
			pk.seqno = seqno
		}
	}
	if len(w.backlog) <= leave {
		return nil
	}
	return w.block.pipeline.Wait(ctx, w.backlog[len(w.backlog)-1-leave].seqno)
}

func (w *Writer) forgetAcknowledged() {
	acked := w.block.pipeline.Acked()
	w.backlog = slices.DeleteFunc(w.backlog, func(pk retained) bool {
		done := pk.seqno >= 0 && pk.seqno < acked
		if done {
			recycle(pk.Data[0])
		}
		return done
	})
}

// rebuild makes a pipeline from the nodes that have the block, less those that fail. The block gets a new
// generation, by which the replicas that were left behind are known to be stale.
func (w *Writer) rebuild(ctx context.Context, stage datanode.Stage, failure *datanode.Failure) error {
	b := w.block
	var failed []*datanode.Node
	for range maxRebuilds {
		whole := b.Target
		if failure != nil {
			w.client.opt.Logger.Info("rebuilding a write pipeline", "path", w.name, "error", failure)
			if failure.Node != nil && len(b.Nodes) > 1 {
				b.Target, failed = b.Without(failure.Node), append(failed, failure.Node)
			}
		}
		err := w.replenish(ctx, failed)
		if failure != nil && failure.Restarting && (errors.Is(err, errShortage) || len(whole.Nodes) == 1) {
			b.Target = whole
			err = w.awaitRestart(ctx, stage, failure.Node)
		} else if err == nil {
			err = w.reopen(ctx, stage)
		}
		if !errors.As(err, &failure) {
			return err
		}
		if stage == datanode.StageAppend {
			stage = datanode.StageAppendRecovery
		}
	}
	return failure
}

// awaitRestart goes on with a node that has given notice, and that the pipeline cannot do without.
func (w *Writer) awaitRestart(ctx context.Context, stage datanode.Stage, n *datanode.Node) error {
	deadline := time.Now().Add(max(w.client.opt.Timeout/2, w.client.settings.restartTimeout))
	for pause := (rpc.Backoff{Next: 250 * time.Millisecond, Max: time.Second}); pause.Wait(ctx, deadline); {
		if n.Probe(ctx, w.client.opt.DataNodeTimeout) != nil {
			continue
		}
		err := w.reopen(ctx, stage)
		if failure, ok := errors.AsType[*datanode.Failure](err); !ok || failure.Node != n && failure.Node != nil {
			return err
		}
	}
	return orEnded(ctx, fmt.Errorf("DataNode %s has not come back from its restart: %w", n.Addr, syscall.ETIMEDOUT))
}

func (w *Writer) reopen(ctx context.Context, stage datanode.Stage) error {
	b := w.block
	var next wire.BlockResponse
	if err := w.client.change(ctx, "updateBlockForPipeline", &wire.UpdateBlockRequest{Block: b.ExtendedBlock, Client: w.lease}, &next); err != nil {
		return err
	}
	b.Token = next.Block.Token
	if err := w.open(ctx, b, stage, next.Block.Block.Generation); err != nil {
		return err
	}
	req := wire.UpdatePipelineRequest{Client: w.lease, Old: b.ExtendedBlock, StorageIDs: b.StorageIDs}
	b.Generation = next.Block.Block.Generation
	req.New = b.ExtendedBlock
	for _, n := range b.Nodes {
		req.Nodes = append(req.Nodes, n.ID)
	}
	err := w.client.change(ctx, "updatePipeline", &req, nil)
	if w.client.mayHaveRun(err) && strings.Contains(err.Error(), fmt.Sprintf("than the last block blk_%d_%d ", b.ID, b.Generation)) {
		return nil // only this writer was given that generation
	}
	return err
}

// replenish copies the block to further nodes until it has the minimum of replicas.
func (w *Writer) replenish(ctx context.Context, failed []*datanode.Node) error {
	b, c := w.block, w.client
	if len(b.Nodes) == 0 {
		return fmt.Errorf("no live DataNode has block %d", b.ID)
	}
	for len(b.Nodes) < w.minReplicas {
		c.datanodes.Recheck(ctx)
		req := wire.AdditionalDatanodeRequest{
			Path: w.name, Block: b.ExtendedBlock, Existing: datanode.Infos(b.Nodes), StorageIDs: b.StorageIDs,
			Exclude: datanode.Infos(append(c.datanodes.Suspects(), failed...)), Count: 1, Client: w.lease, FileID: w.info.ID,
		}
		var resp wire.BlockResponse
		if err := c.ask(ctx, "getAdditionalDatanode", &req, &resp); rpc.Is(err, "UnsupportedOperationException") {
			return fmt.Errorf("%w; the NameNode replaces none, for dfs.client.block.write.replace-datanode-on-failure.enable is off", w.shortage(len(b.Nodes)))
		} else if err != nil {
			return err
		}
		grown, err := c.datanodes.Target(resp.Block)
		if err != nil {
			return err
		}
		added := slices.IndexFunc(grown.Nodes, func(n *datanode.Node) bool {
			return !slices.ContainsFunc(b.Nodes, func(old *datanode.Node) bool { return old.ID.UUID == n.ID.UUID })
		})
		if added < 0 || len(grown.Nodes) <= len(b.Nodes) {
			return w.shortage(len(b.Nodes))
		}
		grown.ExtendedBlock = b.ExtendedBlock
		if err := w.transfer(ctx, grown, added); err != nil {
			return err
		}
		b.Target = grown
	}
	return nil
}

func (w *Writer) transfer(ctx context.Context, t datanode.Target, to int) error {
	ctx, cancel := context.WithTimeout(ctx, w.client.opt.Timeout)
	defer cancel()
	return datanode.Transfer(ctx, t, w.block.Replicas()[0], to, w.lease)
}
