package rpc

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"log/slog"
	"math"
	"os"
	"reflect"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/idle"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
)

const (
	clientProtocol = "org.apache.hadoop.hdfs.protocol.ClientProtocol"
	maxCalls       = 64 // of one user at one time
	maxIdle        = 16
	idleTime       = 15 * time.Second
	dialTimeout    = 3 * time.Second
)

// Service is the NameNodes of a cluster, and what all users know of them.
type Service struct {
	Addrs   []string
	Timeout time.Duration // of a call with all its repetitions
	Log     *slog.Logger
	// Trust is for how long a NameNode that has shown itself active may answer questions. See Ask.
	Trust time.Duration

	active      atomic.Int32 // the index of the one that answered last
	proof       atomic.Pointer[proof]
	noObservers atomic.Bool
}

// NameNode makes one user's calls.
type NameNode struct {
	service *Service
	auth    Auth
	client  []byte
	calls   atomic.Uint32
	slots   chan struct{}
	pools   []idle.Pool[*Conn] // as Addrs
}

// As returns a user's way to the service. It connects when needed, and lets go of connections that lie idle.
func (s *Service) As(auth Auth) *NameNode {
	n := &NameNode{service: s, auth: auth, client: make([]byte, 16), slots: make(chan struct{}, maxCalls)}
	rand.Read(n.client)
	n.pools = make([]idle.Pool[*Conn], len(s.Addrs))
	for i := range n.pools {
		n.pools[i].Max, n.pools[i].TTL = maxIdle, idleTime
	}
	return n
}

// Drain closes the idle connections.
func (n *NameNode) Drain() {
	for i := range n.pools {
		n.pools[i].Drain()
	}
}

// call is the state of one call over its attempts.
type call struct {
	id        ID
	method    string
	req, resp any
	deadline  time.Time
	patience  time.Duration // for one attempt
	unsure    bool          // an attempt may have been carried out
	question  bool          // an Observer would answer it too
	began     time.Time
	failures  []error // the latest of each NameNode
}

// Call makes a call on whichever NameNode is active, and waits for one to be. resp may be nil.
func (n *NameNode) Call(ctx context.Context, method string, req, resp any) error {
	return n.run(ctx, n.newCall(method, req, resp), math.MaxInt)
}

func (n *NameNode) newCall(method string, req, resp any) *call {
	timeout, now := n.service.Timeout, time.Now()
	return &call{method: method, req: req, resp: resp, began: now, deadline: now.Add(timeout), patience: max(timeout/6, min(timeout, dialTimeout))}
}

// Costly is Call for a request that may keep the NameNode busy for long. It is not repeated because it is slow.
func (n *NameNode) Costly(ctx context.Context, method string, req, resp any) error {
	timeout := n.service.Timeout / 4
	return n.run(ctx, &call{method: method, req: req, resp: resp, deadline: time.Now().Add(timeout), patience: timeout}, 2*len(n.pools))
}

// Hail is Call for a first contact: it tries each NameNode twice, and briefly.
func (n *NameNode) Hail(ctx context.Context, method string, req, resp any) error {
	const limit = 8 * time.Second
	timeout := min(limit, n.service.Timeout)
	return n.run(ctx, &call{method: method, req: req, resp: resp, deadline: time.Now().Add(timeout), patience: timeout / 2}, 2*len(n.pools))
}

func (n *NameNode) run(ctx context.Context, c *call, attempts int) error {
	if err := n.enter(ctx, c.deadline); err != nil {
		return err
	}
	defer func() { <-n.slots }()
	c.id = n.nextID()
	at := int(n.service.active.Load())
	pause := Backoff{Next: time.Millisecond, Max: 500 * time.Millisecond}
	for {
		err := n.attempt(ctx, at, c)
		next := judge(err)
		switch {
		case next == answered:
			if remote, ok := errors.AsType[*Error](err); ok {
				remote.Repeated = c.id.Retry > 0
			}
			if old := int(n.service.active.Swap(int32(at))); old != at {
				n.service.Log.Info("another NameNode is active", "namenode", n.service.Addrs[at])
			}
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		case next == refused && !c.unsure && (c.id.Retry > 0 || n.auth.Kerberos == nil): // a fresh ticket may do
			if n.auth.Kerberos != nil && n.auth.User != "" { // whoever is refused sees a bare EACCES
				n.service.Log.Warn("cannot act as a user's proxy; see hadoop.proxyuser.* on the NameNode", "user", n.auth.User, "error", err)
			}
			return denied{err}
		case next == elsewhere:
			n.pools[at].Drain()
		}
		if c.failures == nil {
			c.failures = make([]error, len(n.pools))
		}
		c.failures[at] = err
		if next != later {
			at = (at + 1) % len(n.pools)
		}
		if c.id.Retry++; int(c.id.Retry) >= attempts || !pause.Wait(ctx, c.deadline) {
			return n.giveUp(ctx, c, err)
		}
	}
}

func (n *NameNode) nextID() ID {
	return ID{Client: n.client, Call: int32(n.calls.Add(1) & math.MaxInt32)}
}

func (n *NameNode) enter(ctx context.Context, deadline time.Time) error {
	if err := ctx.Err(); err != nil {
		return err
	}
	select {
	case n.slots <- struct{}{}:
		return nil
	default:
	}
	select {
	case n.slots <- struct{}{}:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	case <-time.After(time.Until(deadline)):
		return fmt.Errorf("%d calls are waiting for the NameNode: %w", maxCalls, syscall.ETIMEDOUT)
	}
}

func (n *NameNode) attempt(ctx context.Context, at int, c *call) (err error) {
	limit := func(d time.Duration) time.Time { return time.Now().Add(min(d, time.Until(c.deadline))) }
	conn, reused := n.pools[at].Get()
	if !reused {
		if conn, err = Dial(ctx, limit(c.patience), n.service.Addrs[at], clientProtocol, n.client, n.auth); err != nil {
			if n.auth.Kerberos != nil && errors.As(err, new(*Error)) {
				n.auth.Kerberos.Forget()
			}
			return err
		}
	}
	if c.resp != nil {
		reflect.ValueOf(c.resp).Elem().SetZero()
	}
	// With no other NameNode to turn to, each attempt waits longer, so that a slow one gets to answer.
	if err = n.proveActive(ctx, limit(c.patience), conn, at, c); err == nil {
		err = conn.Call(ctx, limit(c.patience), c.id, c.method, c.req, c.resp)
	}
	if errors.Is(err, os.ErrDeadlineExceeded) && len(n.pools) == 1 {
		c.patience *= 2
	}
	c.unsure = c.unsure || err != nil && !errors.As(err, new(*Error))
	if conn.Broken() {
		conn.Close()
	} else {
		n.pools[at].Put(conn)
	}
	return err
}

type verdict int

const (
	answered  verdict = iota
	refused           // this client may not connect
	later             // the same NameNode will answer in a while
	elsewhere         // try the next
)

// routerTroubles are how a router reports that it reached no NameNode.
var routerTroubles = []string{
	"NoNamenodesAvailableException", "RouterSafeModeException", "StateStoreUnavailableException",
	"ConnectException", "ConnectTimeoutException", "NoRouteToHostException", "SocketTimeoutException", "EOFException",
}

func judge(err error) verdict {
	remote, isRemote := errors.AsType[*Error](err)
	switch {
	case err == nil:
		return answered
	case Is(err, "StandbyException", "ObserverRetryOnActiveException"), errors.Is(err, kerberos.ErrKDC):
		return elsewhere
	case Is(err, routerTroubles...):
		return elsewhere
	case Is(err, "RetriableException") && strings.Contains(remote.Message, "still not started"): // another may be active meanwhile
		return elsewhere
	case Is(err, "SafeModeException", "RetriableException", "NotReplicatedYetException", "RetryStartFileException"):
		return later
	case errors.As(err, new(*AuthError)), isRemote && remote.fatal && isDenial(remote):
		return refused
	case isRemote && !remote.fatal:
		return answered
	}
	return elsewhere
}

func isDenial(e *Error) bool {
	// Two connections in the same microsecond look like a replay to the server.
	return slices.Contains([]string{"AccessControlException", "AuthorizationException", "SaslException", "InvalidToken"}, e.Class) &&
		!strings.Contains(e.Message, "Request is a replay")
}

// denied is a refusal at the door, which is EACCES whatever its cause.
type denied struct{ error }

func (d denied) Unwrap() []error { return []error{syscall.EACCES, d.error} }

// giveUp keeps the causes as text: their errnos are about sockets, not about the path of the call.
func (n *NameNode) giveUp(ctx context.Context, c *call, last error) error {
	if ctx.Err() != nil {
		return ctx.Err()
	}
	if Is(last, "SafeModeException") {
		return last
	}
	if errors.Is(last, kerberos.ErrKDC) {
		return &Unavailable{last.Error(), true}
	}
	var causes []string
	for i, err := range c.failures {
		if err != nil {
			causes = append(causes, n.service.Addrs[i]+": "+err.Error())
		}
	}
	return &Unavailable{"no active NameNode answers (" + strings.Join(causes, "; ") + ")", false}
}

// Unavailable reports that no NameNode, or no KDC, answered a call in time.
type Unavailable struct {
	text string
	kdc  bool
}

func (e *Unavailable) Error() string { return e.text }

func (e *Unavailable) Unwrap() []error {
	if e.kdc {
		return []error{syscall.ETIMEDOUT, kerberos.ErrKDC}
	}
	return []error{syscall.ETIMEDOUT}
}
