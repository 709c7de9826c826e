package memstore

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"sync"
	"time"
)

var (
	// ErrInjected is the error of every call that a fault made fail.
	ErrInjected = errors.New("injected fault")

	errWrongKind = errors.New("a file in place of a directory, or the reverse")
)

// Kind is the method behind an operation.
type Kind int

// The kinds of operation. Those from OpCreate on change the store.
const (
	OpRead Kind = iota
	OpLength
	OpList
	OpStat
	OpSpace
	OpCreate
	OpWrite
	OpSync
	OpClose
	OpRelease
	OpRemove
	OpPrune
	OpMkdir
	OpRename
	OpSetModTime
	numKinds
)

func (k Kind) String() string {
	return [numKinds]string{"read", "length", "list", "stat", "space", "create", "write", "sync", "close", "release",
		"remove", "prune", "mkdir", "rename", "set time"}[k]
}

// Changes reports whether operations of this kind change the store.
func (k Kind) Changes() bool { return k >= OpCreate }

// Op is one call of a client.
type Op struct {
	Kind  Kind
	Name  string // for a writer's calls, the name that the file was created with
	To    string // the new name, in a rename
	Bytes int    // read or written
}

// Fate is what happens to an operation.
type Fate int

// The fates.
const (
	ByPlan      Fate = iota // from a hook: let the plan decide
	Succeed                 // no fault
	Fail                    // not carried out
	LoseReply               // carried out, and fails
	Late                    // fails, and is carried out within Plan.MaxDelay
	Held                    // fails, and is carried out by Servers.RunLate
	Delay                   // carried out within Plan.MaxDelay, and answered
	Freeze                  // the client freezes until Thaw; then the call is carried out
	FreezeAfter             // carried out; then the client freezes until Thaw
	CutOff                  // this call and later ones fail until Reconnect
	Die                     // not carried out, and the client is killed
	DieAfter                // carried out, and the client is killed
	Hang                    // not carried out, and fails only after HangTime
)

// HangTime is how long a client waits for a server that is silent.
const HangTime = 30 * time.Second

// Plan gives each fault's chance for each operation. The zero plan has no faults.
type Plan struct {
	Fail, LoseReply, Late, Delay float64
	Freeze, CutOff               float64 // these end by themselves within MaxOutage
	Die                          float64 // before or after the call

	Latency   time.Duration // added to every operation
	MaxDelay  time.Duration // 0 means one second
	MaxOutage time.Duration // 0 means ten seconds
}

// Client is one process's view of the servers.
type Client struct {
	servers *Servers

	mu      sync.Mutex
	rng     *rand.Rand
	plan    Plan
	hook    func(Op) Fate
	onDeath func()
	thawed  chan struct{} // nil unless frozen
	cutOff  bool
	dead    bool
}

// Client returns a new client, with no faults planned.
func (s *Servers) Client(seed uint64) *Client {
	return &Client{servers: s, rng: rand.New(rand.NewPCG(seed, 1))}
}

func (c *Client) locked(f func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	f()
}

// SetPlan replaces the chances of faults.
func (c *Client) SetPlan(plan Plan) { c.locked(func() { c.plan = plan }) }

// SetHook shows each operation to hook before it runs. The hook is called with no lock held, by many goroutines at
// once, and may block or use the store. Nil removes it.
func (c *Client) SetHook(hook func(Op) Fate) { c.locked(func() { c.hook = hook }) }

// OnDeath has f called once, when the client is killed, by the goroutine that kills it. That may be one of the code
// under test, so f must not wait for that code.
func (c *Client) OnDeath(f func()) { c.locked(func() { c.onDeath = f }) }

// CutOff makes all calls fail until Reconnect.
func (c *Client) CutOff() { c.locked(func() { c.cutOff = true }) }

// Reconnect ends CutOff.
func (c *Client) Reconnect() { c.locked(func() { c.cutOff = false }) }

// Freeze holds up all calls and replies until Thaw, or until their contexts end.
func (c *Client) Freeze() {
	c.locked(func() {
		if c.thawed == nil && !c.dead {
			c.thawed = make(chan struct{})
		}
	})
}

// Thaw ends Freeze.
func (c *Client) Thaw() {
	c.locked(func() {
		if c.thawed != nil {
			close(c.thawed)
			c.thawed = nil
		}
	})
}

// Kill makes all calls fail for ever. The client's files stay open.
func (c *Client) Kill() {
	var tell func()
	c.locked(func() {
		if !c.dead {
			c.dead, tell = true, c.onDeath
		}
	})
	c.Thaw()
	if tell != nil {
		tell()
	}
}

// Dead reports whether the client was killed.
func (c *Client) Dead() (dead bool) {
	c.locked(func() { dead = c.dead })
	return dead
}

// verdict is a fate with its times.
type verdict struct {
	fate                   Fate
	latency, delay, outage time.Duration
}

func (c *Client) judge(op Op) (v verdict) {
	var hook func(Op) Fate
	c.locked(func() { hook = c.hook })
	if hook != nil {
		v.fate = hook(op)
	}
	if hook := c.servers.hook.Load(); hook != nil && *hook != nil && v.fate == ByPlan {
		v.fate = (*hook)(op)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	p := c.plan
	v.latency, v.delay = p.Latency, 1+time.Duration(c.rng.Int64N(int64(cmp.Or(p.MaxDelay, time.Second))))
	if v.fate != ByPlan {
		return v
	}
	v.outage = 1 + time.Duration(c.rng.Int64N(int64(cmp.Or(p.MaxOutage, 10*time.Second))))
	roll := c.rng.Float64()
	for fate, chance := range [...]float64{Fail: p.Fail, LoseReply: p.LoseReply, Late: p.Late, Delay: p.Delay,
		Freeze: p.Freeze / 2, FreezeAfter: p.Freeze / 2, CutOff: p.CutOff, Die: p.Die / 2, DieAfter: p.Die / 2} {
		if roll -= chance; roll < 0 {
			v.fate = Fate(fate)
			break
		}
	}
	return v
}

// travel takes a call to the servers, or a reply back.
func (c *Client) travel(ctx context.Context, wait time.Duration) error {
	if wait > 0 {
		select {
		case <-time.After(wait):
		case <-ctx.Done():
		}
	}
	for ctx.Err() == nil {
		c.mu.Lock()
		thawed, unreachable := c.thawed, c.dead || c.cutOff
		c.mu.Unlock()
		if thawed == nil && unreachable {
			return ErrInjected
		} else if thawed == nil {
			return nil
		}
		select {
		case <-thawed:
		case <-ctx.Done():
		}
	}
	return ctx.Err()
}

// do runs apply, under the servers' lock, as the operation's fate allows.
func (c *Client) do(ctx context.Context, op Op, apply func() error) error {
	err := fs.ErrInvalid
	if op.Name == "" || fs.ValidPath(op.Name) {
		err = c.travel(ctx, 0)
	}
	if err == nil {
		c.servers.count(op)
		err = c.meet(ctx, c.judge(op), op, apply)
	}
	if err != nil {
		return fmt.Errorf("%v %s: %w", op.Kind, op.Name, err)
	}
	return nil
}

func (c *Client) meet(ctx context.Context, v verdict, op Op, apply func() error) error {
	interrupt := func(begin, end func()) {
		if begin(); v.outage > 0 {
			time.AfterFunc(v.outage, end)
		}
	}
	switch v.fate {
	case Delay:
		v.latency += v.delay
	case Hang:
		v.fate, v.latency = Fail, HangTime
	case Freeze:
		interrupt(c.Freeze, c.Thaw)
	case CutOff:
		interrupt(c.CutOff, c.Reconnect)
	case Die:
		c.Kill()
	}
	if err := c.travel(ctx, v.latency); err != nil {
		return err
	}
	if v.fate == Fail || v.fate == Late || v.fate == Held {
		if v.fate != Fail && op.Kind.Changes() {
			if run := c.servers.postpone(apply); v.fate == Late {
				time.AfterFunc(v.delay, run)
			}
		}
		return ErrInjected
	}
	c.servers.mu.Lock()
	outcome := apply()
	c.servers.mu.Unlock()
	switch v.fate {
	case LoseReply:
		return ErrInjected
	case FreezeAfter:
		interrupt(c.Freeze, c.Thaw)
	case DieAfter:
		c.Kill()
	}
	return cmp.Or(c.travel(ctx, 0), outcome)
}

func (s *Servers) count(op Op) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.counts.Ops++
	s.counts.ByKind[op.Kind]++
	if op.Kind == OpWrite {
		s.counts.BytesWritten += int64(op.Bytes)
	} else {
		s.counts.BytesRead += int64(op.Bytes)
	}
}
