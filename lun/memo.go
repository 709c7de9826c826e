package lun

import (
	"math"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// memo is an LRU cache whose bound is the total weight of its values.
type memo[K comparable, V any] struct {
	mu          sync.Mutex
	lru         *simplelru.LRU[K, weighed[V]]
	used, limit int64
}

type weighed[V any] struct {
	value  V
	weight int64
}

func newMemo[K comparable, V any](limit int64) *memo[K, V] {
	m := &memo[K, V]{limit: limit}
	m.lru, _ = simplelru.NewLRU(math.MaxInt, func(_ K, w weighed[V]) { m.used -= w.weight }) // fails only for a size below 1
	return m
}

func (m *memo[K, V]) get(key K) (V, bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	w, ok := m.lru.Get(key)
	return w.value, ok
}

func (m *memo[K, V]) add(key K, value V, weight int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.lru.Remove(key)
	m.lru.Add(key, weighed[V]{value, weight})
	for m.used += weight; m.used > m.limit; {
		m.lru.RemoveOldest()
	}
}
