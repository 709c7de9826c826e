package iscsi

import (
	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// provide gets t its buffer, or queues it for one.
//
// A connection's tasks get their buffers in order, so none that has one waits
// for one that has none. Unsolicited data cannot wait, since the reader must
// not: it is kept in a second budget, and when that is spent too the initiator
// is told to try again.
func (s *taskSet) provide(t *task) {
	if t.Space == 0 {
		return
	}
	if len(s.starved) == 0 {
		if t.buffer = s.buffers.TryGet(t.Space); t.buffer != nil {
			return
		}
	}
	if n := min(t.firstBurst, t.Takes); n > 0 {
		if t.burst = s.bursts.TryGet(n); t.burst == nil {
			t.Fail(scsi.StatusTaskSetFull)
			return
		}
	}
	t.starved = true
	s.starved = append(s.starved, t)
	if !s.feeding {
		s.feeding = true
		go s.feed()
	}
}

// feed waits for the buffers of starved tasks.
func (s *taskSet) feed() {
	c := s.conn
	c.mu.Lock()
	defer c.mu.Unlock()
	for len(s.starved) > 0 {
		size := s.starved[0].Space
		c.mu.Unlock()
		buffer, err := s.buffers.Get(c.ctx, size) // fails only when the session has ended
		c.mu.Lock()
		if err != nil || len(s.starved) == 0 || s.starved[0].Space != size { // aborted meanwhile
			buffer.Release()
			continue
		}
		t := s.starved[0]
		s.starved = s.starved[1:]
		t.buffer, t.starved = buffer, false
		if s.advance(t) {
			s.dispatch(t)
		}
		c.replies.flush()
	}
	s.feeding = false
}

// place returns where the next n bytes of data-out go. What the command does not
// use has no place.
func (t *task) place(n int) []byte {
	from, to := min(t.received, t.Takes), min(t.received+n, t.Takes)
	switch {
	case from == to:
		return nil
	case t.burst != nil:
		return t.burst.Bytes[from:to]
	}
	return t.buffer.Bytes[from:to]
}

// settle moves the first burst into the buffer, which t now has.
func (t *task) settle() {
	if t.burst != nil {
		copy(t.buffer.Bytes, t.burst.Bytes)
		t.burst.Release()
		t.burst = nil
	}
	if t.buffer != nil {
		t.Buffer = t.buffer.Bytes
	}
}
