package rpc

import (
	"bufio"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"net"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
	"github.com/hdfslun/hdfslun/internal/base/socket"
)

const (
	rpcVersion     = 9
	authNone       = 0
	authSASL       = 0xdf
	kindProtobuf   = 2
	statusError    = 1
	contextCallID  = -3
	saslCallID     = -33
	maxResponse    = 128 << 20 // ipc.maximum.response.length
	readBufferSize = 4 << 10
)

// ID tells a call from all others, and counts its repetitions.
type ID struct {
	Client      []byte // 16 bytes
	Call, Retry int32
}

// Conn is an authenticated connection. One goroutine at a time uses it.
type Conn struct {
	tcp      net.Conn
	protocol string
	r        io.Reader
	w        io.Writer
	out      []byte
	broken   bool
}

// Dial connects to a server of a protocol, by the deadline.
func Dial(ctx context.Context, deadline time.Time, addr, protocol string, client []byte, auth Auth) (*Conn, error) {
	ctx, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	tcp = socket.Wrap(tcp)
	c := &Conn{tcp: tcp, protocol: protocol, r: bufio.NewReaderSize(tcp, readBufferSize), w: tcp}
	stop := context.AfterFunc(ctx, func() { tcp.Close() })
	err = c.greet(ctx, addr, client, auth)
	if !stop() && !errors.As(err, new(*AuthError)) {
		err = fmt.Errorf("%s accepts connections and does not answer", addr)
	}
	if err != nil {
		tcp.Close()
		return nil, err
	}
	return c, nil
}

func (c *Conn) greet(ctx context.Context, addr string, client []byte, auth Auth) error {
	preamble := []byte{'h', 'r', 'p', 'c', rpcVersion, 0, authSASL}
	hello := wire.ConnectionContext{Protocol: c.protocol}
	if auth.plain() {
		preamble[6] = authNone
	}
	if auth.User != "" && len(auth.Token.Identifier) == 0 { // a token names its user itself
		hello.User = &wire.UserInformation{EffectiveUser: auth.User}
	}
	if _, err := c.w.Write(preamble); err != nil {
		return err
	}
	if !auth.plain() {
		if err := c.authenticate(ctx, addr, auth); err != nil {
			return err
		}
	}
	_, _ = c.w.Write(appendFrame(nil, ID{client, contextCallID, -1}, &hello)) // the first call finds out, and hears why
	return nil
}

// Call makes one call. An *Error is the server's answer; after any other error the outcome is unknown.
func (c *Conn) Call(ctx context.Context, deadline time.Time, id ID, method string, req, resp any) error {
	protocol := c.protocol
	if method == signatureMethod { // every server answers that on any connection
		protocol = "org.apache.hadoop.ipc.ProtocolMetaInfoPB"
	}
	if err := c.tcp.SetDeadline(deadline); err != nil {
		c.broken = true
		return err
	}
	stop := context.AfterFunc(ctx, func() { c.tcp.Close() })
	c.out = appendFrame(c.out[:0], id, &wire.RequestHeader{Method: method, Protocol: protocol, Version: 1}, req)
	_, err := c.w.Write(c.out)
	if err == nil || errors.Is(err, syscall.EPIPE) || errors.Is(err, syscall.ECONNRESET) { // a server that hung up may have said why
		err = readResponse(c.r, id.Call, resp)
	}
	remote, answered := errors.AsType[*Error](err)
	c.broken = !stop() || err != nil && (!answered || remote.fatal)
	return err
}

// Broken reports whether the last call left the connection unfit for another.
func (c *Conn) Broken() bool { return c.broken }

// Close ends the connection.
func (c *Conn) Close() error { return c.tcp.Close() }

func appendFrame(b []byte, id ID, messages ...any) []byte {
	b = append(b, 0, 0, 0, 0)
	b = wire.Append(b, &wire.RPCRequestHeader{Kind: kindProtobuf, CallID: id.Call, ClientID: id.Client, RetryCount: id.Retry})
	for _, m := range messages {
		b = wire.Append(b, m)
	}
	binary.BigEndian.PutUint32(b, uint32(len(b)-4))
	return b
}

func readResponse(r io.Reader, call int32, resp any) error {
	frame, err := sasl.ReadFrame(r, maxResponse)
	if err != nil {
		return err
	}
	var header wire.RPCResponseHeader
	if frame, err = wire.Consume(frame, &header); err != nil {
		return err
	}
	switch {
	case header.Status > statusError: // about the connection, whichever call it names
		return newError(header, true)
	case header.CallID != call:
		return fmt.Errorf("an answer to call %d came for call %d", header.CallID, call)
	case header.Status != 0:
		return newError(header, false)
	case resp == nil:
		return nil
	}
	_, err = wire.Consume(frame, resp)
	return err
}
