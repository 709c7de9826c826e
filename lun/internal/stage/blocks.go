package stage

import "github.com/hdfslun/hdfslun/lun/internal/blocks"

// stagedBlock is where a block lies in the ring. The zero value is a block that is not staged.
type stagedBlock struct {
	seq uint64
	at  int
}

const pageBlocks = 16

// stagedBlocks has the newest uncommitted copy of each block. Neighbours share a page, which spares a large write
// most of its look-ups.
type stagedBlocks map[uint64]*stagedPage

type stagedPage [pageBlocks]stagedBlock

func (m stagedBlocks) get(block uint64) stagedBlock {
	if page := m[block/pageBlocks]; page != nil {
		return page[block%pageBlocks]
	}
	return stagedBlock{}
}

// edit lets change alter each block of r.
func (m stagedBlocks) edit(r blocks.Range, change func(block uint64, b *stagedBlock)) {
	for block := r.From; block < r.To; {
		key := block / pageBlocks
		page := m[key]
		if page == nil {
			page = new(stagedPage)
			m[key] = page
		}
		for end := min(r.To, (key+1)*pageBlocks); block < end; block++ {
			change(block, &page[block%pageBlocks])
		}
		if *page == (stagedPage{}) {
			delete(m, key)
		}
	}
}

// next returns the first block of r that is staged, or r's end.
func (m stagedBlocks) next(r blocks.Range) uint64 {
	search := func(key uint64, page *stagedPage) {
		for block := max(r.From, key*pageBlocks); page != nil && block < min(r.To, (key+1)*pageBlocks); block++ {
			if page[block%pageBlocks].seq != 0 {
				r.To = block
			}
		}
	}
	if (r.To-r.From)/pageBlocks > uint64(len(m)) {
		for key, page := range m {
			search(key, page)
		}
		return r.To
	}
	for key := r.From / pageBlocks; key*pageBlocks < r.To; key++ {
		search(key, m[key])
	}
	return r.To
}
