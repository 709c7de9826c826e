package rpc

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

const signatureMethod = "getProtocolSignature"

// IsRouter reports whether the service stands before NameNodes, rather than being one. Only a NameNode speaks to
// DataNodes, and a server that will not say is taken for a router, which is the careful way to treat any.
func (n *NameNode) IsRouter(ctx context.Context) (bool, error) {
	req := wire.SignatureRequest{Protocol: "org.apache.hadoop.hdfs.protocolPB.DatanodeProtocolPB", Kind: "RPC_PROTOCOL_BUFFER"}
	var resp wire.SignatureResponse
	err := n.Call(ctx, signatureMethod, &req, &resp)
	if err != nil && !errors.As(err, new(*Error)) {
		return false, err
	}
	router := len(resp.Signatures) == 0
	if router && err == nil { // it asks an Observer only for a client that says how recent the answer must be
		n.service.noObservers.Store(true)
	}
	return router, nil
}

// Ask is Call for a question. An Observer NameNode answers those from a state that may be long out of date, and
// depending on its settings does not say so. A NameNode must therefore first answer msync, as only an active one does.
// Its state never goes back, so its answer then has every change from before the question, less Service.Trust.
func (n *NameNode) Ask(ctx context.Context, method string, req, resp any) error {
	c := n.newCall(method, req, resp)
	c.question = true
	return n.run(ctx, c, math.MaxInt)
}

// proof says that a NameNode was active at some moment after a time.
type proof struct {
	at    int
	after time.Time
}

func (n *NameNode) proveActive(ctx context.Context, deadline time.Time, conn *Conn, at int, c *call) error {
	s := n.service
	if !c.question || s.noObservers.Load() {
		return nil
	}
	if p := s.proof.Load(); p != nil && p.at == at && c.began.Sub(p.after) < s.Trust {
		return nil
	}
	asked := time.Now()
	err := conn.Call(ctx, deadline, n.nextID(), "msync", &wire.Empty{}, nil)
	if Is(err, "RpcNoSuchMethodException") { // a version from before Observers, which may yet be upgraded
		err = nil
	}
	if err == nil {
		s.proof.Store(&proof{at, asked})
	}
	return err
}
