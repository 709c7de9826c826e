package lun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// catalog is the decoded register of names. A store that has none has the empty one, at the zero version.
type catalog struct {
	format.Catalog
	version Version
}

func (k *link) loadCatalog(ctx context.Context) (*catalog, error) {
	record, err := k.load(ctx, format.CatalogKey)
	if errors.Is(err, fs.ErrNotExist) {
		// A store that has lost its catalog must not pass for an empty one.
		if used, err := k.anyHeadUsed(ctx); err != nil || !used {
			return &catalog{}, err
		}
		record, err = k.load(ctx, format.CatalogKey) // the first LUN may have been made meanwhile
	}
	if err != nil {
		return nil, asDamage(err, format.CatalogKey)
	}
	c, err := format.DecodeCatalog(record.Value)
	return &catalog{c, record.Version}, asDamage(err, format.CatalogKey)
}

// listIDs returns the LUNs that have an entry in a directory.
func (k *link) listIDs(ctx context.Context, dir string) ([]format.ID, error) {
	entries, err := k.list(ctx, dir)
	var ids []format.ID
	for _, entry := range entries {
		var id format.ID
		if id.UnmarshalText([]byte(entry.Name)) == nil {
			ids = append(ids, id)
		}
	}
	return ids, err
}

// anyHeadUsed reports whether the store has a head that has had an owner.
func (k *link) anyHeadUsed(ctx context.Context) (bool, error) {
	ids, err := k.listIDs(ctx, format.HeadsDir)
	for _, id := range ids {
		head, err := k.loadHead(ctx, id)
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return false, err
		} else if err == nil && !head.Unused() {
			return true, nil
		}
	}
	return false, err
}

// errUnchanged, from an edit, leaves the catalog as it is.
var errUnchanged = errors.New("nothing to change")

// editCatalog applies edit by compare-and-swap, and returns the result. When a reply is lost and another gateway
// gets in before the retry, edit meets its own work, and must take that for success.
func (k *link) editCatalog(ctx context.Context, edit func(*catalog) error) (*catalog, error) {
	return k.contend(ctx, func(c *catalog) error {
		if err := edit(c); err != nil {
			return err
		}
		if len(c.LUNs) == 0 {
			return k.retry(ctx, "removing the catalog", func() error { return k.Drop(ctx, format.CatalogKey, c.version) })
		}
		value := c.Encode()
		if len(value) > store.MaxValue {
			return invalid("request: the store's catalog would pass %d MiB; delete some snapshots or LUNs", store.MaxValue>>20)
		}
		return k.swap(ctx, format.CatalogKey, c.version, c.version.Next(c.version.Number+1), value)
	})
}

// settleCatalog returns the catalog, having made sure that no change that was begun earlier can still take effect.
func (k *link) settleCatalog(ctx context.Context) (*catalog, error) {
	return k.contend(ctx, func(c *catalog) error {
		if c.version == (Version{}) {
			return nil
		}
		return k.swap(ctx, format.CatalogKey, c.version, c.version.Keep(c.version.Number+1), nil)
	})
}

func (k *link) contend(ctx context.Context, try func(*catalog) error) (*catalog, error) {
	const tries = 200
	for i := range tries {
		c, err := k.loadCatalog(ctx)
		if err != nil {
			return nil, err
		}
		if err = try(c); err == nil || errors.Is(err, errUnchanged) {
			return c, nil
		} else if !errors.Is(err, store.ErrConflict) {
			return nil, err
		}
		if err := sleep(ctx, rand.N(time.Duration(i+1)*time.Millisecond)); err != nil {
			return nil, err
		}
	}
	return nil, fmt.Errorf("other gateways changed the store's catalog %d times in a row; try again", tries)
}

// named returns a visible LUN.
func (c *catalog) named(name string) (*format.Entry, error) {
	if e := c.Named(name); e != nil {
		return e, nil
	}
	return nil, fmt.Errorf("LUN %q: %w", name, ErrNotFound)
}

// living returns a LUN that has not been deleted.
func (c *catalog) living(id format.ID) (*format.Entry, error) {
	if e := c.ByID(id); e != nil && e.State != format.Deleted {
		return e, nil
	}
	return nil, fmt.Errorf("the LUN has been deleted: %w", ErrNotFound)
}

func (c *catalog) snapshot(name, snapshot string) (*format.Entry, *format.Snapshot, error) {
	e, err := c.named(name)
	if err != nil {
		return nil, nil, err
	}
	if s := e.Snapshot(snapshot); s != nil {
		return e, s, nil
	}
	return nil, nil, fmt.Errorf("snapshot %q: %w", name+"@"+snapshot, ErrNotFound)
}

func (c *catalog) checkFree(name string) error {
	if c.Named(name) != nil {
		return fmt.Errorf("LUN %q %w", name, ErrExists)
	}
	return nil
}

func (k *link) lookUp(ctx context.Context, name string) (*format.Entry, error) {
	c, err := k.loadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	return c.named(name)
}

// headOf returns a LUN's head, or the one that it will get. A head that should exist and does not is damage.
func (k *link) headOf(ctx context.Context, e *format.Entry) (*headRecord, error) {
	head, err := k.loadHead(ctx, e.ID())
	if !errors.Is(err, fs.ErrNotExist) {
		return head, err
	}
	if e.Seed != nil {
		return &headRecord{Head: format.Head{Shape: e.Shape, Root: *e.Seed, Epoch: e.Lineage.Self().From - 1}}, nil
	}
	c, loadErr := k.loadCatalog(ctx)
	if loadErr == nil {
		_, loadErr = c.living(e.ID())
	}
	if loadErr != nil {
		return nil, loadErr
	}
	return nil, asDamage(err, e.ID().HeadKey())
}

// sprout gives a LUN its head. A LUN is made by one change to the catalog, which holds its seed until the head
// exists; so a crash leaves no half-made LUN, and a head that goes missing later is never made anew.
func (k *link) sprout(ctx context.Context, e *format.Entry) error {
	if e.Seed == nil {
		return nil
	}
	head, err := k.headOf(ctx, e)
	if err != nil {
		return err
	}
	if head.version == (Version{}) {
		err := k.swap(ctx, e.ID().HeadKey(), Version{}, Version{}.Next(head.Epoch<<epochShift|1), head.Encode())
		if err != nil && !errors.Is(err, store.ErrConflict) {
			return err
		}
	}
	_, err = k.editCatalog(ctx, func(c *catalog) error {
		now, err := c.living(e.ID())
		if err != nil {
			return err
		} else if now.Seed == nil {
			return errUnchanged
		}
		now.Seed = nil
		return nil
	})
	if err == nil {
		e.Seed = nil
	}
	return err
}
