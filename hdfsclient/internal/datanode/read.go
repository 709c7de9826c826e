package datanode

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"hash/crc32"
	"io"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// What a node that is well may say about its replica. After any other error the node was not heard.
var (
	// ErrChecksum reports that the range was read in full, and does not match HDFS's checksums.
	ErrChecksum = errors.New("checksum mismatch")
	// ErrMissing reports that the replica is gone, or ends before the range does.
	ErrMissing = errors.New("the replica lacks the bytes")
	// ErrShort is the kind of ErrMissing in which the replica is there.
	ErrShort = fmt.Errorf("%w: it ends too early", ErrMissing)
	// ErrUnrecovered reports a replica that was open when its node restarted. Lease recovery makes it readable.
	ErrUnrecovered = errors.New("the replica awaits lease recovery")
)

var errRefused = errors.New("refused")

const (
	readerName   = "hdfslun"
	maxChunkSize = 1 << 20
)

// Read fills p from an offset in the node's replica of b. Only with verify are HDFS's checksums sent and checked.
func (n *Node) Read(ctx context.Context, b *Block, p []byte, off int64, verify bool) error {
	if verify {
		unlock, err := n.cluster.moves.lock(ctx, b.ID, toRead)
		if err != nil {
			return err
		}
		defer unlock()
	}
	for {
		c, reused := n.conns.Get()
		if !reused {
			var err error
			if c, err = n.dial(ctx, b.Token); err != nil {
				return n.readFailure(ctx, err)
			}
		}
		stop := context.AfterFunc(ctx, func() { c.Close() })
		r := rangeRead{conn: c, timeout: n.cluster.Timeout, p: p, off: off}
		err := r.run(b, verify)
		if stop() && err == nil {
			n.conns.Put(c)
		} else {
			c.Close()
		}
		switch {
		case err == nil && r.mismatch:
			return n.readFailure(ctx, ErrChecksum)
		case err == nil:
			n.trust()
			return nil
		case reused && !r.answered && ctx.Err() == nil && !errors.Is(err, os.ErrDeadlineExceeded):
			n.conns.Drain() // the node has hung up on this one, and so on the older ones
			continue
		case r.answered && isEOF(err) && n.Probe(ctx, n.cluster.Timeout/2) == nil:
			err = ErrShort // a node can only hang up when it finds its block file too short
		}
		return n.readFailure(ctx, err)
	}
}

func isEOF(err error) bool { return errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) }

func (n *Node) readFailure(ctx context.Context, err error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	for _, answer := range []error{ErrChecksum, ErrMissing, ErrUnrecovered, errToken, errRefused} {
		if errors.Is(err, answer) {
			return fmt.Errorf("DataNode %s: %w", n.Addr, err)
		}
	}
	n.blame(err)
	return n.failure(err)
}

// refusal sorts a node's answer by its words, which is all that the protocol gives.
func refusal(resp wire.OpResponse) error {
	says := func(words ...string) bool {
		return slices.ContainsFunc(words, func(w string) bool { return strings.Contains(resp.Message, w) })
	}
	switch {
	case resp.Status == wire.StatusAccessToken:
		return errToken
	case says("Replica is not readable"):
		return ErrUnrecovered
	case says("don't match block", "Need "):
		return ErrShort
	case says("ReplicaNotFoundException", "is not valid", "No such file", "Expected block file",
		"Meta-data not found", "CorruptMetaHeaderException", "Replica gen stamp < block genstamp"):
		return ErrMissing
	}
	return fmt.Errorf("%w with status %d: %.300s", errRefused, resp.Status, resp.Message)
}

// rangeRead is one read. The node sends whole chunks, so up to a chunk before and after the range is dropped.
type rangeRead struct {
	*conn
	timeout time.Duration
	p       []byte
	off     int64

	table     *crc32.Table // nil: no checksums
	chunkSize int
	answered  bool
	mismatch  bool
}

func (r *rangeRead) run(b *Block, verify bool) error {
	if err := r.SetDeadline(time.Now().Add(r.timeout)); err != nil {
		return err
	}
	r.out = appendOp(r.out[:0], opReadBlock, &wire.OpReadBlock{Header: b.header(readerName), Offset: r.off, Length: int64(len(r.p)), Checksums: verify})
	// The closing ClientReadStatus, SUCCESS, only lets the node keep the connection. Sent ahead, it saves a turn.
	r.out = append(r.out, 2, 1<<3, wire.StatusSuccess)
	if _, err := r.w.Write(r.out); err != nil {
		return err
	}
	return r.receive(verify)
}

func (r *rangeRead) receive(verify bool) error {
	var resp wire.OpResponse
	if err := wire.Read(r.r, &resp); err != nil {
		return err
	}
	if r.answered = true; resp.Status != wire.StatusSuccess {
		return refusal(resp)
	}
	r.chunkSize = resp.Read.Checksum.ChunkSize
	if kind := resp.Read.Checksum.Type; verify && kind == wire.ChecksumCRC32C {
		r.table = castagnoli
	} else if verify && kind == wire.ChecksumCRC32 {
		r.table = crc32.IEEETable
	}
	pos, end := resp.Read.Offset, r.off+int64(len(r.p))
	if pos > r.off || pos < max(0, r.off-maxChunkSize) || r.table != nil && (r.chunkSize <= 0 || r.chunkSize > maxChunkSize) {
		return errBadPacket
	}
	for {
		h, err := readPacketHeader(r.r)
		switch {
		case err != nil:
			return err
		case h.dataSize == 0 && pos < end:
			return ErrShort
		case h.dataSize == 0 && h.last && h.sumsSize == 0:
			return nil
		case h.offset != pos || pos >= end:
			return errBadPacket
		}
		if err := r.packet(h); err != nil {
			return err
		}
		if pos += int64(h.dataSize); pos < end {
			if err := r.SetDeadline(time.Now().Add(r.timeout)); err != nil {
				return err
			}
		}
	}
}

func (r *rangeRead) packet(h packetHeader) error {
	r.sums = slices.Grow(r.sums[:0], h.sumsSize)[:h.sumsSize]
	if _, err := io.ReadFull(r.r, r.sums); err != nil {
		return err
	}
	from := int(h.offset - r.off) // of the packet in p; it may jut out at either end
	if r.table == nil {
		return r.plain(from, from+h.dataSize)
	}
	if h.sumsSize != (h.dataSize+r.chunkSize-1)/r.chunkSize*sumSize {
		return errBadPacket
	}
	return r.checked(from, from+h.dataSize)
}

func (r *rangeRead) plain(from, to int) error {
	if to <= 0 {
		return errBadPacket
	}
	_, err := r.r.Discard(max(0, -from))
	if err == nil {
		_, err = io.ReadFull(r.r, r.p[max(0, from):min(to, len(r.p))])
	}
	if err == nil {
		_, err = r.r.Discard(max(0, to-len(r.p)))
	}
	return err
}

func (r *rangeRead) checked(from, to int) error {
	for sums := r.sums; from < to; {
		size := min(r.chunkSize, to-from)
		inside := from >= 0 && from+size <= len(r.p)
		var data []byte
		switch {
		case inside && to <= len(r.p):
			data = r.p[from:to]
		case inside:
			data = r.p[from : len(r.p)-(len(r.p)-from)%r.chunkSize]
		default:
			r.chunk = slices.Grow(r.chunk[:0], size)[:size]
			data = r.chunk
		}
		if _, err := io.ReadFull(r.r, data); err != nil {
			return err
		}
		if !inside && from+size > 0 && from < len(r.p) {
			copy(r.p[max(0, from):], data[max(0, -from):])
		}
		r.out = appendSums(r.out[:0], data, r.chunkSize, r.table)
		r.mismatch = r.mismatch || !bytes.HasPrefix(sums, r.out)
		sums, from = sums[len(r.out):], from+len(data)
	}
	return nil
}

const datanodeProtocol = "org.apache.hadoop.hdfs.protocol.ClientDatanodeProtocol"

// Length asks how many bytes of an open block the node can serve: at least all that the pipeline has acknowledged.
func (n *Node) Length(ctx context.Context, b *Block) (int64, error) {
	// A connection that has proved a token is good for that block alone.
	shared := len(b.Token.Identifier) == 0
	id := rpc.ID{Client: make([]byte, 16)}
	for {
		deadline := time.Now().Add(n.cluster.Timeout)
		c, reused := n.calls.Get()
		if !reused {
			var err error
			auth := rpc.Auth{Token: b.Token, User: readerName, Least: n.cluster.RPC}
			if c, err = rpc.Dial(ctx, deadline, n.ipcAddr, datanodeProtocol, id.Client, auth); err != nil {
				return 0, n.lengthFailure(ctx, err)
			}
		}
		var length wire.Number
		err := c.Call(ctx, deadline, id, "getReplicaVisibleLength", &wire.VisibleLengthRequest{Block: b.ExtendedBlock}, &length)
		if shared && !c.Broken() {
			n.calls.Put(c)
		} else {
			c.Close()
		}
		switch {
		case err == nil && length.Value >= 0:
			return length.Value, nil
		case err == nil:
			err = ErrUnrecovered
		case reused && c.Broken() && ctx.Err() == nil && !errors.Is(err, os.ErrDeadlineExceeded):
			n.calls.Drain()
			continue
		}
		return 0, n.lengthFailure(ctx, err)
	}
}

func (n *Node) lengthFailure(ctx context.Context, err error) error {
	if rpc.Is(err, "ReplicaNotFoundException") {
		err = ErrMissing
	} else if errors.As(err, new(*rpc.Error)) {
		err = fmt.Errorf("%w: %s", errRefused, err.Error())
	}
	return n.readFailure(ctx, err)
}
