package hdfsclient

import (
	"context"
	"errors"
	"path"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/datanode"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/store"
)

var _ store.Healer = (*Store)(nil)

// Heal reads every replica of a finished file against HDFS's checksums, and reports the bad ones to the NameNode, which
// replaces them from a good one. A replica that cannot be reached is left to the NameNode's own watch, and so is an
// erasure-coded file.
func (s *Store) Heal(ctx context.Context, name string) (bad int, _ error) {
	c, f := s.client, &file{path: path.Join(s.client.Root(), name)}
	l, err := c.blocks().locate(ctx, f)
	if err != nil || l.open || l.policy != nil {
		return 0, storeError(pathError("verify", f.path, err))
	}
	for i := range l.extents {
		block := &l.extents[i].Block
		wrong, anyGood := judgeReplicas(ctx, block)
		if len(wrong) == 0 || !anyGood { // with no good one, each may still have blocks that the others have lost
			continue
		}
		c.opt.Logger.Warn("replicas are damaged, and will be replaced", "path", f.path, "block", block.ID, "replicas", len(wrong))
		request := &wire.BadBlocksRequest{Blocks: []wire.LocatedBlock{{Block: block.ExtendedBlock, Nodes: datanode.Infos(wrong)}}}
		if err := c.ask(ctx, "reportBadBlocks", request, nil); err != nil {
			return bad, storeError(pathError("report the bad replicas of", f.path, err))
		}
		bad += len(wrong)
	}
	return bad, ctx.Err()
}

func judgeReplicas(ctx context.Context, b *datanode.Block) (wrong []*datanode.Node, anyGood bool) {
	const piece = 1 << 20
	p := make([]byte, min(b.Size, piece))
	for _, n := range b.Nodes {
		var err error
		for off := int64(0); off < b.Size && err == nil; off += piece {
			err = n.Read(ctx, b, p[:min(b.Size-off, piece)], off, true)
		}
		if anyGood = anyGood || err == nil; errors.Is(err, datanode.ErrChecksum) || errors.Is(err, datanode.ErrShort) {
			wrong = append(wrong, n)
		}
	}
	return wrong, anyGood
}
