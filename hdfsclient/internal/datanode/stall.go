package datanode

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

// A pipeline is as slow as its slowest node, and its silence does not say which that is. This file finds the node that
// stutters, and the one whose disk hangs. Both answer probes, so they are kept out for a time instead.

const (
	// A node that lets a pipeline wait, and a probe too, so many times in such a span is slow.
	maxStutters  = 3
	stutterSpan  = 10 * time.Second
	stutterProbe = 100 * time.Millisecond

	firstBan, longestBan = 30 * time.Second, 8 * time.Minute

	// surveyTimeout allows for the 3 s that a node waits for bytes that it lacks.
	surveyTimeout = 6 * time.Second
)

// record is a node's history of holding pipelines up. Cluster.mu guards it.
type record struct {
	stutters []time.Time
	stalls   int // pipelines that it was in, and that fell silent for no known cause
	ban      time.Duration
	banned   time.Time
}

// banish keeps a node a suspect whatever it answers, for twice as long as last time if that was lately.
func banish(n *Node, cause error) *Failure {
	n.cluster.mu.Lock()
	r := &n.record
	if since := time.Since(r.banned); since > 2*longestBan {
		r.ban = firstBan
	} else if since > r.ban {
		r.ban = min(2*r.ban, longestBan)
	}
	r.banned = time.Now()
	n.bannedUntil.Store(r.banned.Add(r.ban).UnixNano())
	n.cluster.mu.Unlock()
	return accuse(n, cause)
}

// Pardon ends the oldest ban, for a writer that finds too few nodes otherwise.
func (c *Cluster) Pardon() {
	banned := slices.DeleteFunc(c.Suspects(), func(n *Node) bool { return !n.banned() })
	if len(banned) > 0 {
		c.mu.Lock()
		defer c.mu.Unlock()
		slices.MinFunc(banned, func(a, b *Node) int { return a.record.banned.Compare(b.record.banned) }).bannedUntil.Store(0)
	}
}

func (n *Node) banned() bool { return time.Now().UnixNano() < n.bannedUntil.Load() }

// checkStutter ends a pipeline that can do without a node, if that node alone is slow yet again.
func (p *Pipeline) checkStutter() {
	errs := probeAll(context.Background(), p.setup.Nodes, stutterProbe)
	at := slices.IndexFunc(errs, func(err error) bool { return err != nil })
	if at < 0 || errors.Join(errs[at+1:]...) != nil { // several: the fault is more likely here
		return
	}
	if n := p.setup.Nodes[at]; n.stutter() {
		_ = p.fail(banish(n, errors.New("it keeps holding writes up")))
	}
}

// stutter counts one, and reports whether that is too many. Pipelines that meet the same pause count it once.
func (n *Node) stutter() bool {
	n.cluster.mu.Lock()
	defer n.cluster.mu.Unlock()
	r := &n.record
	r.stutters = slices.DeleteFunc(r.stutters, func(t time.Time) bool { return time.Since(t) > stutterSpan })
	if len(r.stutters) == 0 || time.Since(r.stutters[len(r.stutters)-1]) > stutterSpan/20 {
		r.stutters = append(r.stutters, time.Now())
	}
	return len(r.stutters) >= maxStutters
}

// findHungDisk returns the node that has stored least of the block, or nil. A node passes each packet on before it
// stores it, so one whose disk hangs is behind those after it as well as those before.
func (p *Pipeline) findHungDisk() *Node {
	ctx, cancel := context.WithTimeout(context.Background(), surveyTimeout)
	defer cancel()
	b := p.setup.Block
	if b.Generation = max(b.Generation, p.setup.Generation); len(b.Token.Identifier) > 0 {
		b.Token = p.setup.ReadToken(ctx)
	}
	stored := make([]int64, len(b.Nodes))
	var asking sync.WaitGroup
	for i, n := range b.Nodes {
		asking.Go(func() { stored[i] = n.stored(ctx, &b, p.setup.Capacity) })
	}
	if asking.Wait(); slices.Min(stored) == slices.Max(stored) {
		return nil
	}
	return b.Nodes[slices.Index(stored, slices.Min(stored))]
}

var statedLength = regexp.MustCompile(`(?:but only|blockLen) (\d+)`)

// stored returns how many bytes of a block are on the node's disk, or -1. It tells that when it is asked for more.
func (n *Node) stored(ctx context.Context, b *Block, beyond int64) int64 {
	c, err := n.dial(ctx, b.Token)
	if err != nil {
		return -1
	}
	defer c.Close()
	defer context.AfterFunc(ctx, func() { c.Close() })()
	var resp wire.OpResponse
	if _, err = c.w.Write(appendOp(nil, opReadBlock, &wire.OpReadBlock{Header: b.header(readerName), Offset: beyond, Length: 1})); err == nil {
		err = wire.Read(c.r, &resp)
	}
	match := statedLength.FindStringSubmatch(resp.Message)
	if err != nil || match == nil {
		return -1
	}
	length, _ := strconv.ParseInt(match[1], 10, 64)
	return length
}

// giveUp ends a pipeline whose silence nothing explains. Without the node that has been in most such pipelines, the
// next one either works or narrows the choice.
func (p *Pipeline) giveUp(silent time.Duration) {
	nodes := p.setup.Nodes
	failure := &Failure{text: fmt.Sprintf("the DataNodes behind %s have acknowledged nothing for %v", nodes[0].Addr, silent)}
	if len(nodes) > 1 {
		c := nodes[0].cluster
		c.mu.Lock()
		for _, n := range nodes {
			n.record.stalls++
		}
		likeliest := slices.MaxFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.record.stalls, b.record.stalls) })
		c.mu.Unlock()
		failure = banish(likeliest, fmt.Errorf("it may be the cause that %w", failure))
	}
	_ = p.fail(failure)
}
