package chunkmap

import (
	"errors"
	"fmt"
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"
)

// FormatVersion is the version of the table's file that this package reads and writes.
const FormatVersion = 1

const (
	magic = "hdfslunT"

	magicOffset   = 0
	versionOffset = 8
	pagesOffset   = 16
)

// Open opens the table in a file, which it creates if need be. What the file holds is never a reason to fail:
// damaged records are dropped, and a damaged header starts an empty table. The caller keeps other processes out.
func Open(path string) (*Table, error) {
	file, err := openFile(path)
	if err != nil {
		return nil, fmt.Errorf("opening the chunk table: %w", err)
	}
	return OpenOn(file)
}

// InMemory returns an empty table that ends with the process. The caller must Close it.
func InMemory() *Table {
	t, _ := OpenOn(new(volatile)) // no call of volatile fails
	return t
}

// OpenOn is Open on any memory. The table closes it, also when OpenOn fails.
func OpenOn(m Memory) (*Table, error) {
	t := &Table{mem: m}
	t.hot, _ = lru.New[uint64, Entry](hotEntries) // fails only for a size below 1
	if err := t.load(); err != nil {
		return nil, errors.Join(fmt.Errorf("opening the chunk table: %w", err), t.Close())
	}
	return t, nil
}

// Discarded says why Open threw the file's contents away. It is empty if they were kept, or there were none.
func (t *Table) Discarded() string { return t.discarded }

func (t *Table) load() error {
	if len(t.mem.Bytes()) == 0 {
		if err := t.mem.Resize(pageSize); err != nil {
			return err
		}
		t.format()
		return nil
	}
	pages, err := t.readHeader()
	if err != nil {
		t.discarded = err.Error()
		return t.Reset()
	}
	if err := t.mem.Resize(pages * pageSize); err != nil {
		return err
	}
	// A killed process may have left a store in the processor's cache. Nothing may be built on it until it is durable.
	t.mem.WriteBack(0, pages*pageSize)
	if err := t.rollBack(); err != nil {
		return err
	}
	t.label = decodeLabel(t.storedLabel())
	for number := range uint64(pages - 1) {
		t.scan(number + 1)
	}
	slices.Reverse(t.free) // low pages are used first
	return nil
}

// readHeader returns the number of pages to read, or what is wrong with the header.
func (t *Table) readHeader() (pages int, err error) {
	p := t.mem.Bytes()
	if len(p) < pageSize || string(p[magicOffset:][:len(magic)]) != magic {
		return 0, errors.New("the file is not a chunk table")
	}
	if version := le.Uint64(p[versionOffset:]); version != FormatVersion {
		return 0, fmt.Errorf("the table has format version %d, and this program knows version %d", version, FormatVersion)
	}
	count := le.Uint32(p[pagesOffset:])
	if count == 0 || count != ^le.Uint32(p[pagesOffset+4:]) {
		return 0, errors.New("the table's header is damaged")
	}
	if !t.labelIsWhole() && !sealed(t.undoRecord()) {
		return 0, errors.New("the table's label is damaged")
	}
	return min(int(count), len(p)/pageSize), nil
}

func (t *Table) setPages(pages int) {
	t.persist(pagesOffset, uint64(pages)|uint64(^uint32(pages))<<32)
}

// scan adds a page to the index, and clears the flag of each record that cannot stay.
//
// Without ordered stores, a power cut can leave records of two regions in one page, or a region in two pages. Both
// need a page to have been emptied since the last Sync, so no synced record is among those that are dropped.
func (t *Table) scan(number uint64) {
	var (
		p      = t.page(number)
		region uint64
		seen   [regionChunks]bool
		kept   int
	)
	for slot := range pageSlots {
		r := p.record(slot)
		if !r.committed() {
			continue
		}
		keep := sealed(r[:]) && r.entry().File != 0
		if keep && kept == 0 {
			region = r.chunk() / regionChunks
			_, taken := t.regions.Get(region)
			keep = !taken
		}
		if place := r.chunk() % regionChunks; keep && r.chunk()/regionChunks == region && !seen[place] {
			seen[place] = true
			kept++
		} else {
			t.persist(offset(number, slot), 0)
		}
	}
	if kept == 0 {
		t.free = append(t.free, uint32(number))
		return
	}
	t.regions.Put(region, number)
	t.count += kept
}

// Reset empties the table and its label, durably, and gives its pages back. After an error the table is empty for
// this process, and the caller should try again before it adds to it.
func (t *Table) Reset() error {
	t.forget()
	t.label = Label{}
	// The label goes first, so that it is never found with only some of its records.
	if len(t.mem.Bytes()) >= pageSize {
		t.persist(magicOffset, 0)
		if err := t.mem.Sync(); err != nil {
			return err
		}
	}
	if err := t.mem.Resize(pageSize); err != nil {
		return err
	}
	t.write(0, make([]byte, pageSize))
	if err := t.mem.Sync(); err != nil {
		return err
	}
	t.format()
	return t.mem.Sync()
}

// format writes the header of an empty table on a page of zeros.
func (t *Table) format() {
	t.persist(versionOffset, FormatVersion)
	t.setPages(1)
	t.writeLabel(encodeLabel(Label{}))
	t.persist(magicOffset, le.Uint64([]byte(magic)))
}
