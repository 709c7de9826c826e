package chunkmap

import (
	"bytes"
	"errors"
	"fmt"
	"iter"
	"math"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/hdfslun/hdfslun/internal/base/offheap"
)

const (
	hotEntries = 1024
	// The memory grows by an eighth, within these numbers of pages.
	minGrowth, maxGrowth = 4, 2048
)

// Table maps chunk numbers to entries. It does not lock: Get, Range, Len, Label and Sync may run together, and
// every other call must run alone.
type Table struct {
	mem       Memory
	label     Label
	discarded string

	regions offheap.Map // region → page
	free    []uint32    // pages with no record
	count   int
	hot     *lru.Cache[uint64, Entry]
	scratch record // a local would escape to the heap through the checksum
}

// Len returns the number of chunks that have an entry.
func (t *Table) Len() int { return t.count }

func (t *Table) page(number uint64) *page { return (*page)(t.mem.Bytes()[number*pageSize:]) }

func offset(page uint64, slot int) int { return int(page)*pageSize + slot*recordSize }

func (t *Table) find(chunk uint64) (page uint64, slot int, ok bool) {
	if page, ok = t.regions.Get(chunk / regionChunks); ok {
		slot, ok = t.page(page).find(chunk)
	}
	return page, slot, ok
}

// Get returns the entry of a chunk.
func (t *Table) Get(chunk uint64) (Entry, bool) {
	if e, ok := t.hot.Get(chunk); ok {
		return e, true
	}
	page, slot, ok := t.find(chunk)
	if !ok {
		return Entry{}, false
	}
	e := t.page(page).record(slot).entry()
	t.hot.Add(chunk, e)
	return e, true
}

// Range yields the chunks in [from, to) with their entries, in ascending order. The loop's body must not change
// the table.
func (t *Table) Range(from, to uint64) iter.Seq2[uint64, Entry] {
	return func(yield func(uint64, Entry) bool) {
		for region, number := range t.regions.From(from / regionChunks) {
			if region*regionChunks >= to {
				return
			}
			p := t.page(number)
			for i, slot := range p.inOrder() {
				chunk := region*regionChunks + uint64(i)
				if slot != 0 && from <= chunk && chunk < to && !yield(chunk, p.record(int(slot-1)).entry()) {
					return
				}
			}
		}
	}
}

// Put sets the entry of a chunk. If the table must grow and the disk is full, the error is syscall.ENOSPC and
// nothing has changed.
func (t *Table) Put(chunk uint64, e Entry) error {
	if e.File == 0 {
		return fmt.Errorf("the entry for chunk %d names no file", chunk)
	}
	number, err := t.pageFor(chunk / regionChunks)
	if err != nil {
		return err
	}
	t.hot.Remove(chunk)
	t.scratch.encode(chunk, e)
	p := t.page(number)
	old, had := p.find(chunk)
	if had && bytes.Equal(p.record(old)[8:], t.scratch[8:]) {
		t.persist(offset(number, old), le.Uint64(t.scratch[:]))
		return nil
	}
	t.commit(offset(number, p.vacancy(chunk)), t.scratch[:])
	if had {
		t.persist(offset(number, old), 0)
	} else {
		t.count++
	}
	return nil
}

// Delete removes the entry of a chunk, if it has one.
func (t *Table) Delete(chunk uint64) {
	number, slot, ok := t.find(chunk)
	if !ok {
		return
	}
	t.hot.Remove(chunk)
	t.persist(offset(number, slot), 0)
	t.count--
	if t.page(number).empty() {
		t.regions.Delete(chunk / regionChunks)
		t.free = append(t.free, uint32(number))
	}
}

// persist changes one word in place.
func (t *Table) persist(off int, word uint64) {
	t.mem.Store(off, word)
	t.mem.WriteBack(off, 8)
}

// write stores several words, of which a crash may leave any.
func (t *Table) write(off int, p []byte) {
	for i := 0; i < len(p); i += 8 {
		t.mem.Store(off+i, le.Uint64(p[i:]))
	}
	t.mem.WriteBack(off, len(p))
}

// commit writes a record's body, and then the word that has its flag.
func (t *Table) commit(off int, p []byte) {
	t.write(off+8, p[8:])
	t.persist(off, le.Uint64(p))
}

// pageFor returns the page of a region, and gives it one if need be.
func (t *Table) pageFor(region uint64) (uint64, error) {
	if number, ok := t.regions.Get(region); ok {
		return number, nil
	}
	if len(t.free) == 0 {
		pages := len(t.mem.Bytes()) / pageSize
		if t.grow(pages, min(max(pages/8, minGrowth), maxGrowth)) != nil {
			if err := t.grow(pages, 1); err != nil {
				return 0, fmt.Errorf("growing the chunk table: %w", err)
			}
		}
	}
	number := uint64(t.free[len(t.free)-1])
	t.free = t.free[:len(t.free)-1]
	t.regions.Put(region, number)
	return number, nil
}

func (t *Table) grow(pages, more int) error {
	if uint64(pages+more) > math.MaxUint32 {
		return errors.New("it has the most pages that its format allows")
	}
	if err := t.mem.Resize((pages + more) * pageSize); err != nil {
		return err
	}
	t.setPages(pages + more)
	for number := pages + more - 1; number >= pages; number-- {
		t.free = append(t.free, uint32(number))
	}
	return nil
}

// Sync makes every change durable.
func (t *Table) Sync() error { return t.mem.Sync() }

// Persistence says how changes become durable: "dax" (at once), "msync" (on Sync) or "memory" (never).
func (t *Table) Persistence() string { return t.mem.Persistence() }

// Close releases the table. It does not Sync.
func (t *Table) Close() error {
	t.forget()
	return t.mem.Close()
}

// forget drops all that is known of the pages.
func (t *Table) forget() {
	t.regions.Close()
	t.hot.Purge()
	t.free, t.count = nil, 0
}
