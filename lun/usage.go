package lun

import (
	"context"
	"errors"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// Usage is the space that a LUN takes, in bytes before replication.
type Usage struct {
	Logical   int64          `json:"logical"` // written and not unmapped
	Stored    int64          `json:"stored"`  // in the files that the disk needs
	Shared    int64          `json:"shared"`  // the part of Stored that snapshots or other LUNs hold too
	Files     int            `json:"files"`
	Snapshots []SnapshotInfo `json:"snapshots,omitempty"`
}

// look calls do with a LUN's disk: the open one if this pool has it, and else a read-only view. An owner elsewhere
// may delete files under a view, so while the error is ErrDamaged and the head shows life, it tries again.
func (p *Pool) look(ctx context.Context, e *format.Entry, do func(*LUN) error) error {
	if l := p.opened(e.ID()); l != nil {
		return do(l)
	}
	const tries = 4
	var before *headRecord
	for try := 1; ; try++ {
		head, err := p.link.headOf(ctx, e)
		if err != nil {
			return err
		}
		view, err := p.openView(ctx, &head.Head, describe(e, &head.Head))
		if err == nil {
			err = do(view)
			view.Abandon()
		}
		if !errors.Is(err, ErrDamaged) || try == tries || before != nil && before.sameAs(head) {
			return err
		}
		if before = head; head.Owner == nil {
			if now, failed := p.link.headOf(ctx, e); failed != nil || now.sameAs(head) {
				return err
			}
		}
	}
}

// Usage reads a LUN's table, and those of its snapshots and relatives, to say what each holds.
func (p *Pool) Usage(ctx context.Context, name string) (u Usage, err error) {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return u, err
	}
	e, err := c.named(name)
	if err != nil {
		return u, err
	}
	var live fileSet
	err = p.look(ctx, e, func(l *LUN) (err error) {
		if live, _, err = l.liveFiles(); err == nil {
			u.Logical, err = l.logicalBytes(ctx)
		}
		return err
	})
	if err != nil {
		return u, err
	}
	holders, err := p.countHolders(ctx, c, e)
	if err != nil {
		return u, err
	}
	for _, f := range live {
		if u.Stored += f.size; f.size > 0 {
			u.Files++
		}
		if holders[f.number] > 0 {
			u.Shared += f.size
		}
	}
	roots := &rootReader{pool: p, link: p.link}
	defer roots.close()
	for i := range e.Snapshots {
		s := &e.Snapshots[i]
		set, err := roots.files(ctx, s.ID, e.Shape, s.Root)
		if err != nil {
			return u, err
		}
		info := describeSnapshot(s)
		for _, f := range set {
			if holders[f.number] == 1 && !live.has(f.number) {
				info.Held += f.size
			}
		}
		u.Snapshots = append(u.Snapshots, info)
	}
	return u, nil
}

// countHolders counts, for each file of a LUN's lineage, the snapshots and other clones that hold it.
func (p *Pool) countHolders(ctx context.Context, c *catalog, e *format.Entry) (map[format.Number]int, error) {
	roots := &rootReader{pool: p, link: p.link}
	defer roots.close()
	holders := map[format.Number]int{}
	for _, other := range c.LUNs {
		if other.Lineage[0].ID != e.Lineage[0].ID {
			continue
		}
		err := roots.eachHeld(ctx, other, other != e, func(set fileSet) bool {
			for _, f := range set {
				if other.Lineage.File(f.number, "") == e.Lineage.File(f.number, "") {
					holders[f.number]++
				}
			}
			return true
		})
		if err != nil {
			return nil, err
		}
	}
	return holders, nil
}

// logicalBytes is MappedBytes, exact for what the store has: it reads directories to see what logged blocks replace.
func (l *LUN) logicalBytes(ctx context.Context) (int64, error) {
	var blocks int64
	if err := l.inspect(func() { blocks = l.st.storedBlocks }); err != nil {
		return 0, err
	}
	var mixed []surveyed
	err := l.walkIndex(nil, func(s surveyed) bool {
		if s.stored == 0 || s.stored == int64(l.st.ChunkBlocks()) {
			blocks += max(s.stored-s.unmapped, s.Logged) - s.stored
		} else {
			mixed = append(mixed, s)
		}
		return true
	})
	for _, s := range mixed {
		var v *view
		if err = l.inspect(func() { v = l.capture(s.Number*l.st.ChunkBlocks(), l.st.ChunkBlocks(), false) }); err != nil {
			break
		}
		_, err = l.resolve(ctx, v, 0, len(v.sources))
		if l.unpin(v); err != nil {
			break
		}
		blocks -= s.stored
		for _, src := range v.sources {
			if src.kind != nowhere {
				blocks++
			}
		}
	}
	return min(blocks*BlockSize, l.Size()), err
}
