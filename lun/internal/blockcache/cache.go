package blockcache

import (
	"hash/maphash"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/hdfslun/hdfslun/internal/base/offheap"
)

const (
	blockSize      = 4096
	maxShards      = 16
	minShardBlocks = 1024
	hitsToProtect  = 2
)

// Key names a block of a file, and the LUN that made the file.
type Key struct{ Maker, File, Block uint64 }

// Cache is safe for concurrent use.
type Cache struct {
	seed   maphash.Seed
	shards []shard
}

type shard struct {
	mu                   sync.Mutex
	capacity             int                      // in blocks
	probation, protected *simplelru.LRU[Key, int] // values are slots
	data                 offheap.Buffer
	hits                 []uint8 // by slot, while on probation
}

// New returns a cache of at most size bytes of blocks. The caller must Close it.
func New(size int64) *Cache {
	blocks := int(max(size, 0) / blockSize)
	c := &Cache{seed: maphash.MakeSeed(), shards: make([]shard, min(max(blocks/minShardBlocks, 1), maxShards))}
	for i := range c.shards {
		s := &c.shards[i]
		s.capacity = blocks / len(c.shards)
		// The lists never fill, as the shard does the evicting. A size above zero is all that NewLRU checks.
		s.probation, _ = simplelru.NewLRU[Key, int](s.capacity+1, nil)
		s.protected, _ = simplelru.NewLRU[Key, int](s.capacity+1, nil)
	}
	return c
}

func (c *Cache) shardOf(k Key) *shard {
	return &c.shards[maphash.Comparable(c.seed, k)%uint64(len(c.shards))]
}

// Get copies a block into p, and reports whether the cache had it.
func (c *Cache) Get(k Key, p []byte) bool {
	s := c.shardOf(k)
	s.mu.Lock()
	defer s.mu.Unlock()
	slot, ok := s.protected.Get(k)
	if !ok {
		if slot, ok = s.probation.Peek(k); !ok {
			return false
		}
		s.hits[slot] = min(s.hits[slot]+1, hitsToProtect)
	}
	copy(p, s.block(slot))
	return true
}

// Put keeps a copy of p, which must be one whole block.
func (c *Cache) Put(k Key, p []byte) {
	if len(p) != blockSize {
		panic("blockcache: not a whole block")
	}
	s := c.shardOf(k)
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.capacity == 0 || s.probation.Contains(k) || s.protected.Contains(k) {
		return
	}
	slot := s.freeSlot()
	copy(s.block(slot), p)
	s.hits[slot] = 0
	s.probation.Add(k, slot)
}

// Close gives the memory back. From then on the cache keeps nothing.
func (c *Cache) Close() {
	for i := range c.shards {
		s := &c.shards[i]
		s.mu.Lock()
		s.capacity, s.hits = 0, nil
		s.probation.Purge()
		s.protected.Purge()
		s.data.Close()
		s.mu.Unlock()
	}
}

func (s *shard) block(slot int) []byte { return s.data.Bytes()[slot*blockSize:][:blockSize] }

func (s *shard) freeSlot() int {
	if len(s.hits) < s.capacity {
		s.hits = append(s.hits, 0)
		s.data.Resize(len(s.hits) * blockSize)
		return len(s.hits) - 1
	}
	for s.probation.Len() > s.capacity/4 {
		k, slot, _ := s.probation.RemoveOldest()
		if s.hits[slot] < hitsToProtect {
			return slot
		}
		s.protected.Add(k, slot)
	}
	_, slot, _ := s.protected.RemoveOldest()
	return slot
}
