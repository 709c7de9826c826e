package hdfsclient

import (
	"path"
	"strings"
	"sync"

	"github.com/hashicorp/golang-lru/v2/simplelru"
)

// maxCachedFiles is a tebibyte of 16 MiB chunks, in some tens of MiB of memory.
const maxCachedFiles = 1 << 16

// fileCache remembers where the store's files are. Names are never used again for other bytes, so an entry can be
// out of date but not wrong.
type fileCache struct {
	mu    sync.Mutex
	files *simplelru.LRU[string, *file]
	below map[string]int // for each directory, the entries under it: most removals then need no scan
}

func newFileCache() *fileCache {
	c := &fileCache{below: map[string]int{}}
	c.files, _ = simplelru.NewLRU(maxCachedFiles, func(name string, _ *file) { c.count(name, -1) }) // fails only for a size of 0
	return c
}

func (c *fileCache) count(name string, delta int) {
	for name != "." {
		name = path.Dir(name)
		if c.below[name] += delta; c.below[name] == 0 {
			delete(c.below, name)
		}
	}
}

func (c *fileCache) get(name string) (*file, bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.files.Get(name)
}

func (c *fileCache) put(name string, f *file) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.files.Contains(name) {
		c.count(name, 1)
	}
	c.files.Add(name, f)
}

// drop forgets a file, or all under a directory.
func (c *fileCache) drop(name string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	name = path.Clean(name)
	if c.files.Remove(name); c.below[name] == 0 {
		return
	}
	prefix := name + "/"
	for _, key := range c.files.Keys() {
		if name == "." || strings.HasPrefix(key, prefix) {
			c.files.Remove(key)
		}
	}
}
