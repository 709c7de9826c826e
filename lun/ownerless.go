package lun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

// sweepOwnerless finds the files of deleted LUNs that no clone uses, and with remove deletes them. It also finishes
// deletions and gives up imports whose gateway has died. Anyone may do this: nothing can come to need such a file.
func (p *Pool) sweepOwnerless(ctx context.Context, remove bool) (orphans []listed, err error) {
	for range 3 { // a snapshot that another gateway deletes while it is read looks damaged
		if orphans, err = p.sweepOwnerlessOnce(ctx, remove); !errors.Is(err, ErrDamaged) {
			break
		}
	}
	return orphans, err
}

func (p *Pool) sweepOwnerlessOnce(ctx context.Context, remove bool) (orphans []listed, err error) {
	k := p.link
	makers, err := k.listIDs(ctx, format.DataDir)
	if err != nil {
		return nil, err
	}
	if remove {
		if err := p.buryAll(ctx); err != nil {
			return nil, err
		}
	}
	c, err := p.trustedCatalog(ctx, remove)
	if err != nil {
		return nil, err
	}
	roots := &rootReader{pool: p, link: k}
	defer roots.close()
	for _, maker := range makers {
		if c.ByID(maker) != nil {
			continue
		}
		files, buckets, err := k.listFiles(ctx, maker)
		if err == nil {
			files, err = roots.dropHeld(ctx, c, maker, files)
		}
		if err == nil && remove {
			err = k.removeAll(ctx, files, append(buckets, maker.Dir()))
		}
		if err != nil {
			return nil, err
		}
		orphans = append(orphans, files...)
	}
	if remove {
		err = k.removeLeftovers(ctx, c.version == Version{})
	}
	return orphans, err
}

// trustedCatalog returns the catalog, unless a LUN that has been used is missing from it: then it may be an old
// copy, and is no ground for deleting anything. With remove, it drops heads that were made for a LUN already deleted.
func (p *Pool) trustedCatalog(ctx context.Context, remove bool) (*catalog, error) {
	k := p.link
	ids, err := k.listIDs(ctx, format.HeadsDir)
	if err != nil {
		return nil, err
	}
	c, err := k.loadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	for _, id := range ids {
		if c.ByID(id) != nil {
			continue
		}
		head, err := k.loadHead(ctx, id)
		switch {
		case err == nil && !head.Unused():
			return nil, fmt.Errorf("%w: the catalog does not list the LUN whose head is %s", ErrDamaged, id.HeadKey())
		case err != nil && !errors.Is(err, fs.ErrNotExist):
			return nil, err
		case remove:
			if err := k.dropHead(ctx, id); err != nil {
				return nil, err
			}
		}
	}
	return c, nil
}

// buryAll removes the hidden LUNs that nobody is working on.
func (p *Pool) buryAll(ctx context.Context) error {
	c, err := p.link.loadCatalog(ctx)
	if err != nil {
		return err
	}
	for _, e := range c.LUNs {
		dead := e.State == format.Deleted
		if e.State == format.Importing {
			if dead, err = p.giveUpImport(ctx, e); err != nil {
				return err
			}
		}
		if dead {
			if err := p.link.bury(ctx, e.ID()); err != nil {
				return err
			}
		}
	}
	return nil
}

// giveUpImport marks an import as deleted if its gateway stays silent.
func (p *Pool) giveUpImport(ctx context.Context, e *format.Entry) (deleted bool, err error) {
	head, err := p.link.headOf(ctx, e)
	if err == nil {
		var alive *headRecord
		if alive, err = p.link.watch(ctx, head, p.ownerTimeout); alive != nil {
			return false, nil
		}
	}
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return false, err
	}
	return p.link.markDeleted(ctx, e.ID(), format.Importing)
}

// markDeleted is the moment at which a LUN ceases to be, provided that it is still in the given state.
func (k *link) markDeleted(ctx context.Context, id format.ID, state format.State) (deleted bool, err error) {
	_, err = k.editCatalog(ctx, func(c *catalog) error {
		e := c.ByID(id)
		if deleted = e == nil || e.State == state || e.State == format.Deleted; e == nil || e.State != state {
			return errUnchanged
		}
		*e = format.Entry{Name: e.Name, Shape: e.Shape, Created: e.Created, State: format.Deleted}
		return nil
	})
	return deleted, err
}

// bury removes a deleted LUN's head, which fences any owner, and then its entry.
func (k *link) bury(ctx context.Context, id format.ID) error {
	if err := k.dropHead(ctx, id); err != nil {
		return err
	}
	_, err := k.editCatalog(ctx, func(c *catalog) error {
		if c.ByID(id) == nil {
			return errUnchanged
		}
		c.LUNs = slices.DeleteFunc(c.LUNs, func(e *format.Entry) bool { return e.ID() == id })
		return nil
	})
	return err
}

func (k *link) dropHead(ctx context.Context, id format.ID) error {
	key := id.HeadKey()
	for {
		record, err := k.load(ctx, key)
		if errors.Is(err, fs.ErrNotExist) {
			return k.prune(ctx, key)
		} else if record.Version != (Version{}) {
			err = k.retry(ctx, "removing "+key, func() error { return k.Drop(ctx, key, record.Version) })
		}
		if !errors.Is(err, store.ErrConflict) {
			return asDamage(err, key)
		}
	}
}

func (k *link) remove(ctx context.Context, name string) error {
	return k.retry(ctx, "deleting "+name, func() error { return k.Remove(ctx, name) })
}

func (k *link) prune(ctx context.Context, dirs ...string) error {
	for _, dir := range dirs {
		if err := k.retry(ctx, "removing "+dir, func() error { return k.Prune(ctx, dir) }); err != nil {
			return err
		}
	}
	return nil
}

func (k *link) removeAll(ctx context.Context, files []listed, dirs []string) error {
	for _, f := range files {
		if err := k.remove(ctx, f.Name()); err != nil {
			return err
		}
	}
	return k.prune(ctx, dirs...)
}

// removeLeftovers deletes what crashes left of registers and, from a store with no LUN, all that remains.
func (k *link) removeLeftovers(ctx context.Context, empty bool) error {
	for _, dir := range []string{format.Top, format.HeadsDir, format.DataDir} {
		entries, err := k.list(ctx, dir)
		for _, e := range entries {
			if err == nil && register.IsTemporary(e.Name) { // whoever is still building one starts again
				err = k.remove(ctx, path.Join(dir, e.Name))
			}
		}
		if err != nil {
			return err
		}
	}
	if !empty {
		return nil
	}
	if err := k.remove(ctx, format.ReserveName); err != nil {
		return err
	}
	return k.prune(ctx, format.CatalogKey, format.HeadsDir, format.DataDir, format.Top)
}
