package datanode

import (
	"context"
	"math"
	"sync"

	"golang.org/x/sync/semaphore"
)

// moves keeps a client's reads with checksums away from the moments at which its writers have a replica moved.
//
// A DataNode renames a replica's files when the block is finished, appended to or recovered. If it looks for the
// checksums of a read just then, it takes the replica for lost and drops it (HDFS-17342). Reads without checksums
// only fail.
type moves struct {
	mu     sync.Mutex
	blocks map[int64]*blockLock // those in use
}

type blockLock struct {
	*semaphore.Weighted
	users int
}

// The weights of a read, which others may join, and of a move.
const (
	toRead = 1
	toMove = math.MaxInt32
)

// lock waits for its turn at a block. Every holder is a call to a DataNode, which has a deadline.
func (m *moves) lock(ctx context.Context, block, weight int64) (unlock func(), err error) {
	m.mu.Lock()
	l := m.blocks[block]
	if l == nil {
		if m.blocks == nil {
			m.blocks = map[int64]*blockLock{}
		}
		l = &blockLock{Weighted: semaphore.NewWeighted(toMove)}
		m.blocks[block] = l
	}
	l.users++
	m.mu.Unlock()

	leave := func() {
		m.mu.Lock()
		defer m.mu.Unlock()
		if l.users--; l.users == 0 {
			delete(m.blocks, block)
		}
	}
	if err := l.Acquire(ctx, weight); err != nil {
		leave()
		return nil, err
	}
	return func() {
		l.Release(weight)
		leave()
	}, nil
}
