package admin

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/internal/tools/image"
)

const (
	maxCalls       = 64 // further callers wait in the listener's backlog
	requestTimeout = 10 * time.Second
	lastWords      = time.Second // for the answer to a call that was cancelled
)

// Mux is a table of operations.
type Mux map[string]func(ctx context.Context, request []byte, stream Stream) (any, error)

// Handle makes handler answer op. All parts of its Stream are set.
func (op Op[Request, Result]) Handle(mux Mux, handler func(context.Context, Request, Stream) (Result, error)) {
	mux[string(op)] = func(ctx context.Context, encoded []byte, stream Stream) (any, error) {
		var request Request
		if err := json.Unmarshal(encoded, &request); err != nil {
			return nil, fmt.Errorf("reading the request %s: %w", op, err)
		}
		return handler(ctx, request, stream)
	}
}

// Serve answers calls until ctx ends. It then closes the listener, and returns once the calls under way have ended.
func (mux Mux) Serve(ctx context.Context, listener net.Listener) {
	context.AfterFunc(ctx, func() { listener.Close() })
	var calls sync.WaitGroup
	defer calls.Wait()
	slots := make(chan struct{}, maxCalls)
	for ctx.Err() == nil {
		slots <- struct{}{}
		conn, err := listener.Accept()
		if errors.Is(err, net.ErrClosed) {
			return
		}
		if err != nil { // out of descriptors, for now
			<-slots
			time.Sleep(100 * time.Millisecond)
			continue
		}
		calls.Go(func() {
			mux.answer(ctx, conn)
			<-slots
		})
	}
}

// answer runs the one call that conn carries.
func (mux Mux) answer(server context.Context, conn net.Conn) {
	defer conn.Close()
	ctx, cancel := context.WithCancel(server)
	defer cancel()
	context.AfterFunc(ctx, func() { _ = conn.SetWriteDeadline(time.Now().Add(lastWords)) })

	call := &call{ctx: ctx, encoder: gob.NewEncoder(conn), inbox: make(chan message, 2)}
	go func() {
		call.receive(gob.NewDecoder(conn))
		cancel()
	}()
	var request message
	select {
	case request = <-call.inbox:
	case <-ctx.Done():
		return
	case <-time.After(requestTimeout):
		return
	}

	reply, err := mux.run(ctx, request, Stream{Input: call.input, Output: call.output, Progress: call.progress})
	if err != nil && server.Err() != nil {
		err = errors.New("the daemon stopped before it had finished")
	}
	if err != nil {
		reply = errorMessage(err)
	}
	_ = conn.SetWriteDeadline(time.Now().Add(requestTimeout))
	_ = call.send(reply) // a caller that has gone needs no answer
}

func (mux Mux) run(ctx context.Context, request message, stream Stream) (message, error) {
	handler := mux[request.Name]
	if handler == nil || request.Kind != kindRequest {
		return message{}, fmt.Errorf("the daemon has no operation %q: is it of an older version?", request.Name)
	}
	result, err := handler(ctx, request.Data, stream)
	if err != nil {
		return message{}, err
	}
	encoded, err := json.Marshal(result)
	return message{Kind: kindResult, Data: encoded}, err
}

// call is the server's end of a connection.
type call struct {
	ctx   context.Context
	inbox chan message

	mu           sync.Mutex
	encoder      *gob.Encoder
	lastProgress time.Time
}

func (c *call) receive(decoder *gob.Decoder) {
	for {
		var next message
		if decoder.Decode(&next) != nil {
			return
		}
		select {
		case c.inbox <- next:
		case <-c.ctx.Done():
			return
		}
	}
}

func (c *call) send(m message) error {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.encoder.Encode(m)
}

// input returns a size only after the caller has said that the image is whole.
func (c *call) input(put image.Put) (int64, error) {
	for {
		select {
		case <-c.ctx.Done():
			return 0, c.ctx.Err()
		case next := <-c.inbox:
			if next.Kind == kindEnd {
				return next.Total, nil
			}
			if err := put(next.Offset, next.Data); err != nil {
				return 0, err
			}
		}
	}
}

func (c *call) output(offset int64, data []byte) error {
	return c.send(message{Kind: kindData, Offset: offset, Data: data})
}

func (c *call) progress(done, total int64) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if time.Since(c.lastProgress) > 50*time.Millisecond {
		c.lastProgress = time.Now()
		_ = c.encoder.Encode(message{Kind: kindProgress, Offset: done, Total: total}) // receive notices a caller that has gone
	}
}
