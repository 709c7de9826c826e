package meta

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/budget"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
	"github.com/hdfslun/hdfslun/store"
)

// Catalog is the decoded register of names. A store that has none has the empty one, at the zero version.
type Catalog struct {
	format.Catalog
	version store.Version
	stored  []byte
}

// Exists reports whether the store has a catalog. One with no LUN has none.
func (c *Catalog) Exists() bool { return c.version != store.Version{} }

// LoadCatalog fails with fault.ErrDamaged if the store has lost its catalog: it must not pass for an empty one.
func (s Store) LoadCatalog(ctx context.Context) (*Catalog, error) {
	record, err := s.load(ctx, format.CatalogKey)
	if errors.Is(err, fs.ErrNotExist) {
		if used, err := s.hasLUNs(ctx); err != nil || !used {
			return &Catalog{Catalog: format.Catalog{Preamble: format.Preamble{Format: format.Version}}}, err
		}
		record, err = s.load(ctx, format.CatalogKey) // the first LUN may have been made meanwhile
	}
	if err != nil {
		return nil, asLost(err, format.CatalogKey)
	}
	c, err := format.DecodeCatalog(record.Value)
	return &Catalog{c, record.Version, record.Value}, asLost(err, format.CatalogKey)
}

// hasLUNs looks for signs of a LUN in a store that has no catalog.
func (s Store) hasLUNs(ctx context.Context) (bool, error) {
	ids, err := s.ListIDs(ctx, format.HeadsDir)
	for _, id := range ids {
		head, err := s.LoadHead(ctx, id)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		} else if err == nil && !head.Unused() {
			return true, nil
		}
	}
	if err != nil {
		return false, err
	}
	// Copies alone prove nothing: a program that knows none leaves them behind when it deletes a LUN.
	old, err := s.copies().catalogCopy(ctx)
	for _, e := range old.LUNs {
		if e.State != "" {
			continue
		}
		files, _, err := s.ListFiles(ctx, e.ID())
		if err != nil || len(files) > 0 || slices.Contains(ids, e.ID()) {
			return true, err
		}
	}
	return false, err
}

// Forget removes the entries of deleted LUNs, whose heads and files are gone.
func (s Store) Forget(ctx context.Context, ids []format.ID) error {
	_, err := s.EditCatalog(budget.Freeing(ctx), func(c *Catalog) error {
		before := len(c.LUNs)
		if c.LUNs = slices.DeleteFunc(c.LUNs, func(e *format.Entry) bool { return slices.Contains(ids, e.ID()) }); len(c.LUNs) == before {
			return ErrUnchanged
		}
		return nil
	})
	return err
}

// ErrUnchanged is what an edit returns to leave the catalog as it is.
var ErrUnchanged = errors.New("nothing to change")

// EditCatalog applies edit by compare-and-swap, and returns the result. When a reply is lost and another gateway
// gets in before the retry, edit meets its own work, and must take that for success.
func (s Store) EditCatalog(ctx context.Context, edit func(*Catalog) error) (*Catalog, error) {
	const tries = 200
	for i := range tries {
		c, err := s.LoadCatalog(ctx)
		if err == nil {
			err = c.Features.CheckWrite()
		}
		if err == nil {
			err = edit(c)
		}
		if err == nil {
			err = s.storeCatalog(ctx, c)
		}
		if err == nil || errors.Is(err, ErrUnchanged) {
			return c, nil
		} else if !errors.Is(err, store.ErrConflict) {
			return nil, err
		}
		if err := wait.Sleep(ctx, rand.N(time.Duration(i+1)*time.Millisecond)); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("other gateways changed the store's catalog %d times in a row; try again", tries)
}

func (s Store) storeCatalog(ctx context.Context, c *Catalog) error {
	if len(c.LUNs) == 0 {
		return s.drop(ctx, format.CatalogKey, c.version)
	}
	if !c.Exists() { // the copies of an earlier catalog have higher numbers, and would pass for newer
		if err := s.Remove(ctx, copiesOf(format.CatalogKey)); err != nil {
			return err
		}
	}
	value := c.Encode()
	if len(value) > store.MaxValue && c.Format == 1 {
		return fault.Invalid("request: the store's catalog would pass %d MiB; more snapshots need format 2, so run hdfslun upgrade", store.MaxValue>>20)
	} else if len(value) > store.MaxValue {
		return fault.Invalid("request: the store's catalog would pass %d MiB; delete some LUNs", store.MaxValue>>20)
	}
	return s.swap(ctx, format.CatalogKey, c.version, c.version.Next(c.version.Number+1), value)
}

// SettleCatalog returns the catalog, having made sure that no change that was begun earlier can still take effect.
func (s Store) SettleCatalog(ctx context.Context) (*Catalog, error) {
	c, err := s.LoadCatalog(ctx)
	if err != nil || !c.Exists() {
		return c, err
	}
	if err := c.Features.CheckWrite(); err != nil {
		return nil, err
	}
	err = s.swap(ctx, format.CatalogKey, c.version, c.version.Keep(c.version.Number+1), c.stored)
	if !errors.Is(err, store.ErrConflict) {
		return c, err
	}
	// Somebody else's swap serves as well, so gateways that settle at once do not contend.
	now, err := s.LoadCatalog(ctx)
	if err == nil && now.version == c.version {
		return nil, errors.New("the store's catalog was away for a moment; try again")
	}
	return now, err
}

// Find returns a visible LUN.
func (c *Catalog) Find(name string) (*format.Entry, error) {
	if e := c.Named(name); e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("LUN %q: %w", name, fault.ErrNotFound)
}

// Living returns a LUN that has not been deleted.
func (c *Catalog) Living(id format.ID) (*format.Entry, error) {
	if e := c.ByID(id); e != nil && e.State != format.Deleted {
		return e, nil
	}
	return nil, fmt.Errorf("the LUN has been deleted: %w", fault.ErrNotFound)
}

// CheckFree fails if a visible LUN has the name.
func (c *Catalog) CheckFree(name string) error {
	if c.Named(name) != nil {
		return fmt.Errorf("LUN %q %w", name, fault.ErrExists)
	}
	return nil
}

// LookUp returns the entry of a visible LUN.
func (s Store) LookUp(ctx context.Context, name string) (*format.Entry, error) {
	c, err := s.LoadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	return c.Find(name)
}

// SharedBelow returns the number from which no snapshot or clone holds a LUN's files.
func (c *Catalog) SharedBelow(e *format.Entry) format.Number {
	below := format.FirstNumber(e.Lineage.Self().From)
	for _, s := range e.Snapshots {
		below = max(below, s.Below)
	}
	for _, other := range c.LUNs {
		i := slices.IndexFunc(other.Lineage, func(a format.Ancestor) bool { return a.ID == e.ID() })
		if i >= 0 && i+1 < len(other.Lineage) {
			below = max(below, other.Lineage[i+1].Below)
		}
	}
	return below
}

// MarkDeleted is the moment at which a LUN ceases to be, provided that it is still in the given state.
func (s Store) MarkDeleted(ctx context.Context, id format.ID, state format.State) (deleted bool, err error) {
	_, err = s.EditCatalog(budget.Freeing(ctx), func(c *Catalog) error {
		e := c.ByID(id)
		if deleted = e == nil || e.State == state || e.State == format.Deleted; e == nil || e.State != state {
			return ErrUnchanged
		}
		*e = format.Entry{Name: e.Name, Shape: e.Shape, Created: e.Created, State: format.Deleted}
		return nil
	})
	return deleted, err
}

// EditEntry changes the LUN's entry in the catalog, unless the LUN has been taken over.
//
// The check comes between reading the catalog and swapping it, and a new owner swaps the catalog before it deletes
// anything. So either this edit fails, or the new owner sees it.
func (o *Owner) EditEntry(ctx context.Context, edit func(*Catalog, *format.Entry) error) error {
	_, err := o.store.EditCatalog(ctx, func(c *Catalog) error {
		if err := o.Touch(ctx); err != nil {
			return err
		}
		e, err := c.Living(o.Head().ID())
		if err != nil {
			return err
		}
		return edit(c, e)
	})
	return err
}

// LookUpToChange is LookUp, unless the store has a feature that forbids this program to change it.
func (s Store) LookUpToChange(ctx context.Context, name string) (*format.Entry, error) {
	c, err := s.LoadCatalog(ctx)
	if err == nil {
		err = c.Features.CheckWrite()
	}
	if err != nil {
		return nil, err
	}
	return c.Find(name)
}
