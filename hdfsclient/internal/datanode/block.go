package datanode

import (
	"encoding/binary"
	"hash/crc32"
	"slices"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// Block is a block, where it is, and the right to it.
type Block struct {
	wire.ExtendedBlock
	Token wire.Token
	Nodes []*Node
}

// Block resolves a located block.
func (c *Cluster) Block(located wire.LocatedBlock) Block {
	b := Block{ExtendedBlock: located.Block, Token: located.Token, Nodes: make([]*Node, len(located.Nodes))}
	for i, info := range located.Nodes {
		b.Nodes[i] = c.Node(info)
	}
	return b
}

// Replicas returns the nodes in the order in which to ask them: the NameNode's, nearest first, but then those that lag,
// and suspects last.
func (b *Block) Replicas() []*Node {
	if !slices.ContainsFunc(b.Nodes, func(n *Node) bool { return n.suspect() || n.lagging() }) {
		return b.Nodes
	}
	var trusted, lagging, suspects []*Node
	for _, n := range b.Nodes {
		switch {
		case n.suspect():
			suspects = append(suspects, n)
		case n.lagging():
			lagging = append(lagging, n)
		default:
			trusted = append(trusted, n)
		}
	}
	return slices.Concat(trusted, lagging, suspects)
}

// Doubtful reports whether only suspects have the block.
func (b *Block) Doubtful() bool { return len(b.Nodes) == 0 || b.Replicas()[0].suspect() }

func (b *Block) header(client string) wire.OpHeader {
	return wire.OpHeader{Base: wire.BaseHeader{Block: b.ExtendedBlock, Token: b.Token}, Client: client}
}

// The version and the operations of DataTransferProtocol.
const (
	transferVersion = 28
	opWriteBlock    = 80
	opReadBlock     = 81
	opTransferBlock = 86
)

func appendOp(b []byte, op byte, message any) []byte {
	return wire.Append(append(b, 0, transferVersion, op), message)
}

const sumSize = 4

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

// usualChunk is the checksum unit of nearly every cluster.
const usualChunk = 512

func appendSums(b, data []byte, chunk int, table *crc32.Table) []byte {
	if chunk == usualChunk && table == castagnoli {
		b, data = appendSumsByFours(b, data)
	}
	for len(data) > 0 {
		n := min(chunk, len(data))
		b = binary.BigEndian.AppendUint32(b, crc32.Checksum(data[:n], table))
		data = data[n:]
	}
	return b
}
