package iscsitest

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
)

// ErrDisconnected is in the error of each call whose connection ended before its answer.
var ErrDisconnected = errors.New("the iSCSI connection has ended")

// Session is a session with one LUN. Its methods are safe for concurrent use.
type Session struct {
	conn             *Conn
	size, sectorSize atomic.Int64

	turn    chan struct{} // held from taking a CmdSN to sending it
	sending sync.Mutex
	opened  chan struct{} // the window may have room
	done    chan struct{}
	err     error // set before done is closed

	mu       sync.Mutex
	maxCmdSN uint32
	calls    map[uint32]*call
}

// call is a request that waits for its answer.
type call struct {
	request *PDU
	out, in []byte
	dataSN  uint32
	r2ts    chan *PDU
	answer  chan *PDU
}

// Dial logs in, following redirects, and reads the capacity unless opt.Resume.
func Dial(ctx context.Context, addr string, opt Options) (*Session, error) {
	c, err := Login(ctx, addr, opt)
	if err != nil {
		return nil, err
	}
	s := &Session{
		conn: c, turn: make(chan struct{}, 1), opened: make(chan struct{}, 1), done: make(chan struct{}),
		maxCmdSN: c.maxCmdSN, calls: make(map[uint32]*call),
	}
	s.sectorSize.Store(512)
	go s.receive()
	if !opt.Resume {
		if _, err := s.ReadCapacity(ctx); err != nil {
			s.Close()
			return nil, fmt.Errorf("reading the capacity: %w", err)
		}
	}
	return s, nil
}

// Addr returns the address of the target that took the login.
func (s *Session) Addr() string { return s.conn.RemoteAddr().String() }

// Done is closed when the connection has ended.
func (s *Session) Done() <-chan struct{} { return s.done }

// Close drops the connection.
func (s *Session) Close() error {
	s.conn.Close()
	<-s.done
	return nil
}

// Logout ends the session in good order.
func (s *Session) Logout(ctx context.Context) error {
	defer s.Close()
	_, _, err := s.roundTrip(ctx, nil, func() *PDU { return s.conn.Request(OpLogout|Immediate, FlagFinal, nil) })
	return err
}

// Ping sends a NOP-Out and waits for its answer.
func (s *Session) Ping(ctx context.Context) error {
	_, _, err := s.roundTrip(ctx, nil, func() *PDU { return s.conn.Request(OpNOPOut|Immediate, FlagFinal, nil) })
	return err
}

// Manage asks for a task management function on the LUN, and returns the response.
func (s *Session) Manage(ctx context.Context, function byte) (byte, error) {
	reply, _, err := s.roundTrip(ctx, nil, func() *PDU {
		p := s.conn.Request(OpTaskRequest|Immediate, FlagFinal|function, nil)
		be.PutUint16(p.Header[8:], uint16(s.conn.opt.LUN))
		return p
	})
	if err != nil {
		return 0, err
	}
	return reply.Header[2], nil
}

// roundTrip sends the request that build makes, with out as its data, and
// returns the last PDU of the answer and the data-in.
func (s *Session) roundTrip(ctx context.Context, out []byte, build func() *PDU) (*PDU, []byte, error) {
	c := &call{out: out, r2ts: make(chan *PDU, s.conn.number("MaxOutstandingR2T", 1)), answer: make(chan *PDU, 1)}
	if err := s.start(ctx, c, build); err != nil {
		return nil, nil, err
	}
	for {
		select {
		case reply := <-c.answer:
			return reply, c.in, nil
		case r := <-c.r2ts:
			offset := int(r.Get(AtOffset))
			s.send(ctx, s.burst(c, r.Get(AtTransferTag), offset, offset+int(r.Get(AtLength)))...)
		case <-ctx.Done():
			return nil, nil, ctx.Err()
		case <-s.done:
			if len(c.answer) == 0 {
				return nil, nil, cmp.Or(ctx.Err(), s.err)
			}
		}
	}
}

func (s *Session) start(ctx context.Context, c *call, build func() *PDU) error {
	select {
	case s.turn <- struct{}{}:
		defer func() { <-s.turn }()
	case <-ctx.Done():
		return ctx.Err()
	}
	c.request = build()
	for !s.enter(c) {
		select {
		case <-s.opened:
		case <-s.done:
			return s.err
		case <-ctx.Done():
			s.conn.CmdSN--
			return ctx.Err()
		}
	}
	s.send(ctx, s.firstBurst(c)...)
	return nil
}

// enter lists c if the window has room for it.
func (s *Session) enter(c *call) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	if c.request.Header[0]&Immediate == 0 && int32(s.maxCmdSN-c.request.Get(AtCmdSN)) < 0 {
		return false
	}
	s.calls[c.request.Get(AtTag)] = c
	return true
}

// firstBurst returns the request with as much data as may go unasked.
func (s *Session) firstBurst(c *call) []*PDU {
	limit, immediate := min(len(c.out), s.conn.number("FirstBurstLength", 64<<10)), 0
	if s.conn.Keys["ImmediateData"] != "No" {
		immediate = min(limit, s.conn.number("MaxRecvDataSegmentLength", loginSegment))
	}
	c.request.Data = c.out[:immediate]
	if s.conn.Keys["InitialR2T"] != "No" || immediate == limit {
		return []*PDU{c.request}
	}
	c.request.Header[1] &^= FlagFinal
	return append([]*PDU{c.request}, s.burst(c, NoTag, immediate, limit)...)
}

func (s *Session) burst(c *call, transferTag uint32, from, to int) (pdus []*PDU) {
	for from < to {
		end := min(to, from+s.conn.number("MaxRecvDataSegmentLength", loginSegment))
		pdus = append(pdus, DataOut(c.request, transferTag, uint32(len(pdus)), from, c.out[from:end], end == to))
		from = end
	}
	return pdus
}

// send ends the session if it cannot write all of pdus before ctx ends.
func (s *Session) send(ctx context.Context, pdus ...*PDU) {
	_ = s.conn.within(ctx, func() error { // receive reports the end of the connection
		s.sending.Lock()
		defer s.sending.Unlock()
		return s.conn.Send(pdus...)
	})
}

func (s *Session) receive() {
	var err error
	for err == nil {
		var p *PDU
		if p, err = s.conn.Receive(); err == nil {
			err = s.take(p)
		}
	}
	s.conn.Close()
	s.err = fmt.Errorf("%w: %w", ErrDisconnected, err)
	close(s.done)
}

func (s *Session) take(p *PDU) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if int32(p.Get(AtMaxCmdSN)-s.maxCmdSN) < 0 {
		return errors.New("the target took back a part of the command window")
	}
	s.maxCmdSN = p.Get(AtMaxCmdSN)
	select {
	case s.opened <- struct{}{}:
	default:
	}
	if p.Opcode() == OpNOPIn && p.Get(AtTag) == NoTag {
		pong := &PDU{Header: [48]byte{OpNOPOut | Immediate, FlagFinal}}
		go s.send(context.Background(), pong.Set(AtTag, NoTag).Set(AtTransferTag, p.Get(AtTransferTag)))
		return nil
	}
	c := s.calls[p.Get(AtTag)]
	if c == nil {
		return fmt.Errorf("the target sent a PDU for no request: % x", p.Header)
	}
	if final, err := s.takeFor(c, p); err != nil || !final {
		return err
	}
	if p.Get(AtStatSN) != s.conn.statSN {
		return fmt.Errorf("the target sent StatSN %d in place of %d", p.Get(AtStatSN), s.conn.statSN)
	}
	s.conn.statSN++
	delete(s.calls, p.Get(AtTag))
	c.answer <- p
	return nil
}

// takeFor reports whether p is the last PDU for c.
func (s *Session) takeFor(c *call, p *PDU) (bool, error) {
	const hasStatus = 0x01
	offset, maxBurst := int(p.Get(AtOffset)), s.conn.number("MaxBurstLength", 256<<10)
	switch p.Opcode() {
	case OpR2T:
		if n := int(p.Get(AtLength)); n == 0 || n > maxBurst || offset+n > len(c.out) || len(c.r2ts) == cap(c.r2ts) {
			return false, fmt.Errorf("the target sent an R2T beyond what was agreed: % x", p.Header)
		}
		c.r2ts <- p
		return false, nil
	case OpDataIn:
		end := offset + len(p.Data)
		endsBurst := end%maxBurst == 0 || p.Header[1]&hasStatus != 0
		if offset != len(c.in) || p.Get(AtDataSN) != c.dataSN || end > int(c.request.Get(AtExpected)) ||
			endsBurst != (p.Header[1]&FlagFinal != 0) || offset/maxBurst != (end-1)/maxBurst {
			return false, fmt.Errorf("the target sent Data-In out of place: % x", p.Header)
		}
		c.in = append(c.in, p.Data...)
		c.dataSN++
		return p.Header[1]&hasStatus != 0, nil
	}
	return true, nil
}
