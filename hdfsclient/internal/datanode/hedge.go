package datanode

import (
	"context"
	"slices"
	"sync/atomic"
	"time"
)

const (
	// A read is late after lateAfter, plus its size at lateRate, times the cluster's stretch.
	lateAfter = 5 * time.Millisecond
	lateRate  = 200 << 20 // bytes a second
	// maxHedged bounds the bytes that are being read a second time.
	maxHedged = 64 << 20
	// trialEvery is how often one read finds out whether a node that lagged still does.
	trialEvery = time.Second
)

// hedging is how a cluster judges its reads.
type hedging struct {
	// extra lengthens the time that a read gets, in thousandths. It rises by a quarter when a second node was asked in
	// vain and falls slowly otherwise, so that on any hardware about one read in thirty is repeated for nothing.
	extra atomic.Int64
	bytes atomic.Int64
}

func (h *hedging) patience(size int) time.Duration {
	return (lateAfter + time.Duration(size)*time.Second/lateRate) * time.Duration(1000+h.extra.Load()) / 1000
}

func (h *hedging) learn(inVain bool) {
	if extra := h.extra.Load(); inVain {
		h.extra.Store(min(extra+(1000+extra)/4, 200_000))
	} else if extra > 0 {
		h.extra.Store(max(0, extra-(1000+extra)/128))
	}
}

// lagging reports whether another node overtook the last read that this one was given.
func (n *Node) lagging() bool { return n.nextTrial.Load() != 0 }

// ReadOrder is Replicas, except that now and then a node that lagged has its old place back.
func (b *Block) ReadOrder() []*Node {
	nodes := b.Replicas()
	if len(nodes) < 2 || nodes[0] == b.Nodes[0] || b.Nodes[0].suspect() {
		return nodes
	}
	first, now := b.Nodes[0], time.Now()
	if due := first.nextTrial.Load(); due != 0 && now.UnixNano() >= due && first.nextTrial.CompareAndSwap(due, now.Add(trialEvery).UnixNano()) {
		return slices.Concat(b.Nodes[:1], without(nodes, slices.Index(nodes, first)))
	}
	return nodes
}

// ReadAny is Read from the first of the nodes, but if that is late the second is asked too. It returns the node whose
// outcome it reports. The other counts as not yet tried.
func (b *Block) ReadAny(ctx context.Context, nodes []*Node, p []byte, off int64, verify bool) (*Node, error) {
	first := nodes[0]
	if len(nodes) == 1 || nodes[1].suspect() {
		return first, first.Read(ctx, b, p, off, verify)
	}
	second, h := nodes[1], &first.cluster.hedging
	race, end := context.WithCancel(ctx)
	defer end()
	var spare atomic.Pointer[[]byte]
	timer := time.AfterFunc(h.patience(len(p)), func() {
		defer h.bytes.Add(-int64(len(p)))
		if h.bytes.Add(int64(len(p))) > maxHedged {
			return
		}
		if buf := make([]byte, len(p)); second.Read(race, b, buf, off, verify) == nil {
			spare.Store(&buf)
			end()
		}
	})
	err := first.Read(race, b, p, off, verify)
	late := !timer.Stop()
	if buf := spare.Load(); err != nil && buf != nil {
		copy(p, *buf)
		first.nextTrial.Store(time.Now().Add(trialEvery).UnixNano())
		second.nextTrial.Store(0)
		return second, nil
	}
	if err == nil {
		if h.learn(late); !late && first.lagging() {
			first.nextTrial.Store(0)
		}
	}
	return first, err
}
