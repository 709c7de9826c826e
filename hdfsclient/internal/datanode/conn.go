package datanode

import (
	"bufio"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
	"github.com/hdfslun/hdfslun/internal/base/socket"
)

const (
	// readBufferSize takes the answer to a small read in one system call. The bulk of a large one bypasses the buffer.
	readBufferSize = 8 << 10
	// windowSize is how much a node may send before any of it has been read.
	windowSize = 4 << 20
)

// conn is a connection to a data port.
type conn struct {
	net.Conn
	r *bufio.Reader
	w io.Writer

	out, sums, chunk []byte // scratch
}

// errToken reports that a block token has lapsed, which is no fault of the node.
var errToken = errors.New("the block token was refused")

func (n *Node) dial(ctx context.Context, token wire.Token) (*conn, error) {
	c, err := n.dialOnce(ctx, token, false)
	if errors.Is(err, errToken) && n.cluster.Key != nil {
		return n.dialOnce(ctx, token, true)
	}
	return c, err
}

func (n *Node) dialOnce(ctx context.Context, token wire.Token, freshKey bool) (*conn, error) {
	digest, err := n.digest(ctx, token, freshKey)
	if err != nil {
		return nil, err
	}
	deadline := time.Now().Add(n.cluster.Timeout)
	tcp, err := (&net.Dialer{Deadline: deadline}).DialContext(ctx, "tcp", n.Addr)
	if err != nil {
		return nil, err
	}
	tcp = socket.Wrap(tcp)
	if err := socket.Expect(tcp, windowSize); err != nil {
		tcp.Close()
		return nil, err
	}
	c := &conn{Conn: tcp, r: bufio.NewReaderSize(tcp, readBufferSize), w: tcp}
	if digest == nil {
		return c, nil
	}
	defer context.AfterFunc(ctx, func() { tcp.Close() })()
	if err := errors.Join(c.SetDeadline(deadline), c.authenticate(digest), c.SetDeadline(time.Time{})); err != nil {
		tcp.Close()
		return nil, err
	}
	return c, nil
}

// digest returns the handshake that the node expects, or nil for none.
func (n *Node) digest(ctx context.Context, token wire.Token, freshKey bool) (*sasl.Digest, error) {
	const uri = "hdfs/0"
	text := base64.StdEncoding.EncodeToString
	if n.cluster.Key != nil {
		key, err := n.cluster.Key(ctx, freshKey)
		if err != nil {
			return nil, err
		}
		if key != nil {
			return sasl.NewDigest(fmt.Sprintf("%d %s %s", key.ID, key.Pool, text(key.Nonce)), key.Key, uri, sasl.Privacy), nil
		}
	}
	// A privileged port is Hadoop's older proof of a DataNode, and comes with no handshake.
	if n.cluster.Protection == sasl.None || n.ID.XferPort < 1024 {
		return nil, nil
	}
	return sasl.NewDigest(text(token.Identifier), token.Password, uri, n.cluster.Protection), nil
}

func (c *conn) authenticate(digest *sasl.Digest) error {
	magic := []byte{0xde, 0xad, 0xbe, 0xef}
	got, err := c.exchange(magic, wire.Handshake{})
	if err != nil {
		return err
	}
	response, err := digest.Step(got.Payload)
	if err != nil {
		return err
	}
	// The node takes up the offer of AES only with privacy, and if it is configured for it.
	if got, err = c.exchange(nil, wire.Handshake{Payload: response, Ciphers: []wire.CipherOption{{Suite: wire.SuiteAESCTR}}}); err != nil {
		return err
	}
	if _, err := digest.Step(got.Payload); err != nil {
		return err
	}
	layer, err := digest.Layer()
	switch {
	case layer == nil:
		return err
	case len(got.Ciphers) > 0:
		return c.encrypt(layer, got.Ciphers[0])
	}
	c.protect(layer)
	return nil
}

func (c *conn) exchange(prefix []byte, m wire.Handshake) (got wire.Handshake, err error) {
	if _, err = c.w.Write(wire.Append(prefix, &m)); err == nil {
		err = wire.Read(c.r, &got)
	}
	switch {
	case err != nil:
		return got, fmt.Errorf("SASL handshake: %w (is dfs.data.transfer.protection as on the DataNodes?)", err)
	case got.Status != wire.StatusSuccess:
		return got, fmt.Errorf("%w: %s", errToken, got.Message)
	}
	return got, nil
}

func (c *conn) protect(layer sasl.Layer) {
	r := c.r
	stream := &sasl.Stream{
		Layer: layer,
		Send: func(token []byte) error {
			_, err := (&net.Buffers{binary.BigEndian.AppendUint32(nil, uint32(len(token))), token}).WriteTo(c.Conn)
			return err
		},
		Receive: func() ([]byte, error) { return sasl.ReadFrame(r, 2*maxPacket) },
	}
	c.r, c.w = bufio.NewReaderSize(stream, readBufferSize), stream
}

func (c *conn) encrypt(layer sasl.Layer, keys wire.CipherOption) error {
	out, err := newCTR(layer, keys.InKey, keys.InIV)
	if err != nil {
		return err
	}
	in, err := newCTR(layer, keys.OutKey, keys.OutIV)
	if err != nil {
		return err
	}
	c.r = bufio.NewReaderSize(cipher.StreamReader{S: in, R: c.r}, readBufferSize)
	c.w = &cipherWriter{stream: out, w: c.Conn}
	return nil
}

func newCTR(layer sasl.Layer, wrappedKey, iv []byte) (cipher.Stream, error) {
	key, err := layer.Unwrap(wrappedKey)
	if err != nil {
		return nil, err
	}
	block, err := aes.NewCipher(key)
	if err != nil || len(iv) != aes.BlockSize {
		return nil, errors.New("SASL handshake: malformed AES key")
	}
	return cipher.NewCTR(block, iv), nil
}

// cipherWriter is cipher.StreamWriter without an allocation for each write.
type cipherWriter struct {
	stream cipher.Stream
	w      io.Writer
	buf    []byte
}

func (c *cipherWriter) Write(p []byte) (int, error) {
	c.buf = append(c.buf[:0], p...)
	c.stream.XORKeyStream(c.buf, c.buf)
	return c.w.Write(c.buf)
}
