package blockcache

import (
	"bytes"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
)

func contents(k Key) []byte {
	return bytes.Repeat([]byte{byte(k.Maker), byte(k.File), byte(k.Block), byte(k.Block >> 8)}, blockSize/4)
}

// read goes through the cache as a LUN does, and reports whether it hit.
func read(t *testing.T, c *Cache, k Key) bool {
	p := make([]byte, blockSize)
	hit := c.Get(k, p)
	if !hit {
		c.Put(k, contents(k))
	} else if !bytes.Equal(p, contents(k)) {
		t.Errorf("%+v has another block's bytes", k)
	}
	return hit
}

func readFile(t *testing.T, c *Cache, file, blocks uint64) (hits uint64) {
	for block := range blocks {
		if read(t, c, Key{File: file, Block: block}) {
			hits++
		}
	}
	return hits
}

func TestKeepsNoMoreThanItsSize(t *testing.T) {
	for _, blocks := range []int{0, 1, 2, 100, 4096} {
		c := New(int64(blocks)*blockSize + 100)
		for block := range uint64(10_000) {
			for range 1 + block%4 {
				read(t, c, Key{Block: block})
			}
		}
		kept := 0
		for block := range uint64(10_000) {
			if c.Get(Key{Block: block}, make([]byte, blockSize)) {
				kept++
			}
		}
		if kept != blocks {
			t.Errorf("a cache of %d blocks keeps %d", blocks, kept)
		}
		c.Close()
	}
}

func TestAScanDoesNotEmptyIt(t *testing.T) {
	c := New(4096 * blockSize)
	defer c.Close()
	for range 3 {
		readFile(t, c, 1, 2000)
	}
	for block := range uint64(20_000) {
		read(t, c, Key{File: 2, Block: block}) // the read-ahead
		read(t, c, Key{File: 2, Block: block})
	}
	if hits := readFile(t, c, 1, 2000); hits != 2000 {
		t.Errorf("%d of 2000 hot blocks outlived the scan", hits)
	}
}

func TestANewWorkingSetReplacesTheOld(t *testing.T) {
	c, random := New(1000*blockSize), testseed.Rand(t)
	defer c.Close()
	for file := range uint64(3) {
		for range 15_000 {
			read(t, c, Key{File: file, Block: random.Uint64N(700)})
		}
		if hits := readFile(t, c, file, 700); hits < 650 {
			t.Errorf("working set %d: %d of 700 hits", file, hits)
		}
	}
}

func TestAHitAllocatesNothing(t *testing.T) {
	c, p, block := New(1<<30), make([]byte, blockSize), uint64(0)
	defer c.Close()
	readFile(t, c, 0, 200)
	allocations := testing.AllocsPerRun(100, func() {
		if block++; !c.Get(Key{Block: block}, p) {
			t.Fatal("a miss")
		}
	})
	if allocations != 0 {
		t.Errorf("%v allocations for each hit", allocations)
	}
}

func TestConcurrentUseAndClose(t *testing.T) {
	c, seed := New(2048*blockSize), testseed.Get(t)
	var group sync.WaitGroup
	for worker := range uint64(4) {
		group.Go(func() {
			random := rand.New(rand.NewPCG(seed, worker))
			for range 10_000 {
				read(t, c, Key{random.Uint64N(2), random.Uint64N(2), random.Uint64N(1000)})
			}
			c.Close()
		})
	}
	group.Wait()
	if readFile(t, c, 0, 10)+readFile(t, c, 0, 10) != 0 {
		t.Error("a closed cache kept a block")
	}
}
