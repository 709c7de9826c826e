package lun

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// SnapshotInfo describes a snapshot.
type SnapshotInfo struct {
	Name    string    `json:"name"`
	ID      string    `json:"id"`
	Created time.Time `json:"created"`
	Size    int64     `json:"size"`
	Held    int64     `json:"held"` // the bytes that deleting it would free; only Pool.Usage fills this in
}

func describeSnapshot(s *format.Snapshot) SnapshotInfo {
	return SnapshotInfo{Name: s.Name, ID: s.ID.String(), Created: s.Created, Size: s.Root.Size}
}

// Snapshot keeps the disk as it is now, with every write that has returned. It copies no data: a snapshot is a copy
// of the head's root, and the files under it stay.
func (l *LUN) Snapshot(ctx context.Context, name string) (SnapshotInfo, error) {
	if err := CheckName(name); err != nil {
		return SnapshotInfo{}, err
	}
	s := format.Snapshot{Name: name, ID: newID(), Created: time.Now().UTC()}
	err := l.administer(ctx, func(ctx context.Context) error {
		if err := l.flush(ctx); err != nil {
			return err
		}
		err := l.cut(ctx, func() {
			s.Root, s.Root.Logs, s.Root.Size = l.st.root, slices.Clone(l.st.root.Logs), l.Size()
			l.files.locked(func() { s.Below, l.files.shared = l.files.next, l.files.next })
		})
		if err != nil {
			return err
		}
		return l.editOwnEntry(ctx, func(_ *catalog, e *format.Entry) error {
			if other := e.Snapshot(name); other != nil && other.ID == s.ID {
				return errUnchanged
			} else if other != nil {
				return fmt.Errorf("snapshot %q %w", e.Name+"@"+name, ErrExists)
			}
			e.Snapshots = append(e.Snapshots, s)
			return nil
		})
	})
	return describeSnapshot(&s), err
}

// DeleteSnapshot removes a snapshot, and the files that only it held. Its clones live on.
func (l *LUN) DeleteSnapshot(ctx context.Context, name string) error {
	found := false
	err := l.administer(ctx, func(ctx context.Context) error {
		return l.editOwnEntry(ctx, func(_ *catalog, e *format.Entry) error {
			if e.Snapshot(name) == nil && found {
				return errUnchanged
			} else if e.Snapshot(name) == nil {
				return fmt.Errorf("snapshot %q: %w", e.Name+"@"+name, ErrNotFound)
			}
			e.Snapshots, found = slices.DeleteFunc(e.Snapshots, func(s format.Snapshot) bool { return s.Name == name }), true
			return nil
		})
	})
	if err != nil {
		return err
	}
	ctx, done := l.tied(ctx)
	defer done()
	if _, err = l.sweepNow(ctx); err == nil && len(l.st.Lineage) > 1 {
		_, err = l.pool.sweepOwnerless(ctx, true)
	}
	if err != nil {
		l.log.Warn("the snapshot is deleted, but its space is not yet free", "snapshot", name, "error", err)
	}
	return nil
}

// editOwnEntry changes the LUN's entry in the catalog, unless the LUN has been taken over.
//
// The check comes between reading the catalog and swapping it, and a new owner swaps the catalog before it deletes
// anything. So either this edit fails, or the new owner sees it.
func (l *LUN) editOwnEntry(ctx context.Context, edit func(*catalog, *format.Entry) error) error {
	_, err := l.link.editCatalog(ctx, func(c *catalog) error {
		if err := l.owner.touch(ctx); err != nil {
			return err
		}
		e, err := c.living(l.st.ID())
		if err != nil {
			return err
		}
		return edit(c, e)
	})
	return err
}

// OpenSnapshot returns a snapshot as a read-only LUN, whoever owns the LUN itself. Reads fail once it is deleted.
func (p *Pool) OpenSnapshot(ctx context.Context, name, snapshot string) (*LUN, error) {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	e, s, err := c.snapshot(name, snapshot)
	if err != nil {
		return nil, err
	}
	return p.openSnapshot(ctx, e, s)
}

func (p *Pool) openSnapshot(ctx context.Context, e *format.Entry, s *format.Snapshot) (*LUN, error) {
	head := &format.Head{Shape: e.Shape, Root: s.Root}
	info := describe(e, head)
	info.Name, info.ID, info.Created, info.Origin = e.Name+"@"+s.Name, s.ID.String(), s.Created, ""
	return p.openView(ctx, head, info)
}

// openView returns the disk under a head as a read-only LUN.
func (p *Pool) openView(ctx context.Context, head *format.Head, info Info) (*LUN, error) {
	viewer := newViewer(p.linkFor(info.Name), head.Shape)
	if err := viewer.view(ctx, head); err != nil {
		_ = viewer.close() // it is only memory
		return nil, fmt.Errorf("reading %q: %w", info.Name, err)
	}
	return p.newLUN(viewer.link, viewer.state, nil, info, Options{}), nil
}

// Clone makes a writable LUN, with an identity of its own, that starts as a snapshot. It copies no data.
func (p *Pool) Clone(ctx context.Context, name, snapshot, newName string) (Info, error) {
	if err := CheckName(newName); err != nil {
		return Info{}, err
	}
	id := newID()
	e, err := p.add(ctx, newName, id, func(c *catalog) (*format.Entry, error) {
		parent, s, err := c.snapshot(name, snapshot)
		if err != nil {
			return nil, err
		}
		shape := parent.Shape
		shape.Lineage = append(slices.Clone(shape.Lineage), format.Ancestor{ID: id, From: s.Below.Epoch() + 1, Below: s.Below})
		return &format.Entry{Shape: shape, Origin: name + "@" + snapshot, Seed: &s.Root, Base: &s.Root}, nil
	})
	if err != nil {
		return Info{}, err
	}
	return p.describe(ctx, e)
}

// Rollback returns a LUN that nobody serves to a snapshot. All its snapshots stay, the later ones too.
func (p *Pool) Rollback(ctx context.Context, name, snapshot string) error {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return err
	}
	e, _, err := c.snapshot(name, snapshot)
	if err != nil {
		return err
	}
	if err := p.rollBack(ctx, e, snapshot); err != nil {
		return err
	}
	if err := p.repair(ctx, e); err != nil {
		p.link.log.Warn("the LUN is rolled back, but its old space is not yet free", "lun", name, "error", err)
	}
	return nil
}

func (p *Pool) rollBack(ctx context.Context, e *format.Entry, snapshot string) error {
	if err := p.enter(e); err != nil {
		return err
	}
	defer p.leave(e.ID())
	o, notBefore, err := p.acquire(ctx, p.link, e, false)
	if err != nil {
		return err
	}
	if err := sleep(ctx, time.Until(notBefore)); err != nil {
		return err
	}
	// The old owner may have deleted the snapshot, or be about to.
	c, err := p.link.settleCatalog(ctx)
	if err == nil {
		e, err = c.living(e.ID())
	}
	if err != nil {
		return err
	}
	_, s, err := c.snapshot(e.Name, snapshot)
	if err != nil {
		return err
	}
	return o.change(ctx, func(h *format.Head) {
		h.Dropped = h.Dropped || h.Owner != nil
		h.Root, h.Recent, h.Rewritten, h.Owner = s.Root, nil, o.epoch, nil
	})
}
