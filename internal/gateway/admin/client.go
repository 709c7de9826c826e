package admin

import (
	"context"
	"encoding/gob"
	"encoding/json"
	"fmt"
	"net"
	"time"
)

// cleanUpTime is how long a caller that gave up waits for the operation to undo its work.
const cleanUpTime = 15 * time.Second

// Call runs op, and returns its result.
func (op Op[Request, Result]) Call(ctx context.Context, conn *Conn, request Request) (Result, error) {
	return op.CallWith(ctx, conn, request, Stream{})
}

// CallWith is Call for an operation that moves an image or reports its progress.
func (op Op[Request, Result]) CallWith(ctx context.Context, conn *Conn, request Request, stream Stream) (result Result, err error) {
	encoded, err := json.Marshal(request)
	if err != nil {
		return result, err
	}
	socket, err := conn.dial()
	if err != nil {
		return result, err
	}
	defer socket.Close()
	if encoded, err = exchange(ctx, socket, message{Kind: kindRequest, Name: string(op), Data: encoded}, stream); err != nil {
		return result, err
	}
	return result, json.Unmarshal(encoded, &result)
}

func exchange(ctx context.Context, socket *net.UnixConn, request message, stream Stream) ([]byte, error) {
	ctx, giveUp := context.WithCancelCause(ctx)
	defer giveUp(nil)
	context.AfterFunc(ctx, func() {
		_ = socket.CloseWrite()
		_ = socket.SetReadDeadline(time.Now().Add(cleanUpTime))
	})
	go func() {
		if err := sendRequest(gob.NewEncoder(socket), request, stream); err != nil {
			giveUp(err)
		}
	}()

	decoder := gob.NewDecoder(socket)
	for reply := (message{}); ; {
		reply = message{Data: reply.Data[:0]}
		err := decoder.Decode(&reply)
		switch {
		case ctx.Err() != nil && (err != nil || reply.Kind == kindError):
			return nil, context.Cause(ctx)
		case err != nil:
			return nil, fmt.Errorf("the daemon went away before it answered, and may or may not have done it: %w", err)
		case reply.Kind == kindError:
			return nil, wireError{class: reply.Name, text: string(reply.Data)}
		case reply.Kind == kindResult && stream.Output != nil && ctx.Err() != nil:
			return nil, context.Cause(ctx) // some of the output was dropped
		case reply.Kind == kindResult:
			return reply.Data, nil
		case reply.Kind == kindProgress && stream.Progress != nil:
			stream.Progress(reply.Offset, reply.Total)
		case reply.Kind == kindData && ctx.Err() == nil:
			if err := stream.Output(reply.Offset, reply.Data); err != nil {
				giveUp(err)
			}
		}
	}
}

// sendRequest returns only the input's own errors. When the other end stops listening, its answer says why.
func sendRequest(encoder *gob.Encoder, request message, stream Stream) error {
	unheard := encoder.Encode(request)
	if unheard != nil || stream.Input == nil {
		return nil
	}
	size, err := stream.Input(func(offset int64, data []byte) error {
		unheard = encoder.Encode(message{Kind: kindData, Offset: offset, Data: data})
		return unheard
	})
	if unheard != nil {
		return nil
	}
	if err == nil {
		_ = encoder.Encode(message{Kind: kindEnd, Total: size})
	}
	return err
}
