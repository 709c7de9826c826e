package datanode

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

const (
	heartbeatSeqno = -1
	// busyTimeouts is how many timeouts a pipeline may stay silent while all its nodes answer probes.
	busyTimeouts = 8
	// hungTimeouts is how many it may stay silent while one node is seen to store nothing.
	hungTimeouts = 2
)

// collect reads acknowledgements until the pipeline ends.
func (p *Pipeline) collect() {
	var ack wire.PipelineAck
	for err := error(nil); err == nil; {
		ack = wire.PipelineAck{Replies: ack.Replies[:0]}
		if err = wire.Read(p.conn.r, &ack); err != nil {
			err = p.lost(err)
		} else if err = p.check(ack); err == nil {
			err = p.answered(ack.Seqno)
		}
	}
}

// check demands a success from every node: that is what the minimum of replicas rests on.
func (p *Pipeline) check(ack wire.PipelineAck) error {
	nodes := p.setup.Nodes
	for i, status := range slices.Backward(ack.Replies[:min(len(nodes), len(ack.Replies))]) {
		if status == wire.StatusRestart {
			return p.fail(accuse(nodes[i], errRestart))
		} else if status != wire.StatusSuccess {
			return p.fail(accuse(nodes[i], fmt.Errorf("a write failed with status %d", status)))
		}
	}
	if len(ack.Replies) < len(nodes) {
		return p.fail(accuse(nodes[len(ack.Replies)], errors.New("a write was not acknowledged")))
	}
	return nil
}

func (p *Pipeline) answered(seqno int64) error {
	p.mu.Lock()
	inOrder := seqno == p.acked && p.acked < p.sent
	if inOrder {
		p.acked++
		p.waiters = slices.DeleteFunc(p.waiters, func(w waiter) bool {
			if w.seqno <= seqno {
				close(w.ready)
			}
			return w.seqno <= seqno
		})
	} else if inOrder = seqno == heartbeatSeqno && p.extra > 0; inOrder {
		p.extra--
	}
	p.answers++
	p.mu.Unlock()
	if !inOrder {
		return p.fail(accuse(p.setup.Nodes[0], fmt.Errorf("packet %d was acknowledged out of turn", seqno)))
	}
	return nil
}

// lost handles a broken connection. The first node hangs up also when one behind it has failed.
func (p *Pipeline) lost(cause error) error {
	p.mu.Lock()
	err, finished := p.err, p.finished && p.acked == p.sent
	p.mu.Unlock()
	switch {
	case err != nil:
		return err
	case finished:
		return p.fail(ErrClosed)
	}
	if n, err := p.unresponsive(); n != nil {
		return p.fail(accuse(n, err))
	}
	return p.fail(accuse(p.setup.Nodes[0], cause))
}

func (p *Pipeline) unresponsive() (*Node, error) {
	for i, err := range probeAll(context.Background(), p.setup.Nodes, p.setup.Nodes[0].cluster.Timeout/2) {
		if err != nil {
			return p.setup.Nodes[i], errors.New("no answer to a write, nor to a probe")
		}
	}
	return nil, nil
}

func (p *Pipeline) progress() (answers int64, waiting bool) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.answers, p.acked < p.sent || p.extra > 0
}

// watch bounds every wait on the pipeline, so that the hot path needs no deadlines. It counts ticks, not the clock:
// time for which this process was frozen is not held against the nodes.
func (p *Pipeline) watch() {
	cluster := p.setup.Nodes[0].cluster
	timeout, tick := cluster.Timeout, min(cluster.Timeout/16, time.Second/4)
	ticker := time.NewTicker(tick)
	defer ticker.Stop()
	var seen int64
	var silent, idle, probed time.Duration
	for {
		select {
		case <-p.done:
			return
		case <-ticker.C:
		}
		answers, waiting := p.progress()
		switch {
		case answers != seen:
			seen, silent, idle, probed = answers, 0, 0, 0
		case !waiting:
			if idle += tick; idle >= cluster.Heartbeat {
				go p.heartbeat()
				idle = 0
			}
		case silent >= p.setup.Patience+busyTimeouts*timeout:
			p.giveUp(silent)
		default:
			if silent += tick; silent == 2*tick && p.setup.Spare {
				go p.checkStutter()
			}
			if silent-max(probed, p.setup.Patience) >= timeout/2-tick {
				before := probed
				probed = silent
				hung := p.setup.Patience + hungTimeouts*timeout
				p.investigate(seen, before < hung && hung <= silent)
			}
		}
	}
}

func (p *Pipeline) investigate(seen int64, disksToo bool) {
	stuck := func() bool { answers, _ := p.progress(); return answers == seen }
	if n, err := p.unresponsive(); n != nil && stuck() {
		_ = p.fail(accuse(n, err))
	} else if disksToo && len(p.setup.Nodes) > 1 {
		if n := p.findHungDisk(); n != nil && stuck() {
			_ = p.fail(banish(n, errors.New("it answers, but stores nothing: its disk may hang")))
		}
	}
}

func (p *Pipeline) heartbeat() {
	p.sendMu.Lock()
	defer p.sendMu.Unlock()
	p.mu.Lock()
	over := p.finished || p.err != nil
	if !over {
		p.extra++
	}
	p.mu.Unlock()
	if !over {
		_ = p.write(heartbeatSeqno, Packet{}) // the next Send or Wait reports a failure
	}
}
