package meta

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
)

// In format 1 a LUN's snapshots are in its entry in the catalog. From format 2 on they are in pages that its head names.
// An upgrade changes the catalog, then the head, and then empties the entry. So whoever reads the entry first and the
// head second finds them.

// Page reads one page of a LUN's snapshots. The caller must not change it.
func (s Store) Page(ctx context.Context, lineage format.Lineage, blob format.Blob) (format.Page, error) {
	file := lineage.File(blob.File, format.KindSnapshots)
	if page, ok := s.Pages.Get(file); ok {
		return page, nil
	}
	var page format.Page
	stored, err := s.ReadTwins(ctx, file, 0, blob.Twins)
	if err == nil {
		page, err = format.DecodePage(stored)
	}
	if err == nil {
		s.Pages.Add(file, page, blob.Twins/2)
	}
	return page, fault.AsDamage(err, file.Name())
}

// Under returns a copy of an entry with the snapshots that it has under a head. With an error it has those that could
// be read.
func (s Store) Under(ctx context.Context, e *format.Entry, head *format.Head) (_ *format.Entry, failure error) {
	if head.Format == 1 {
		return e, nil
	}
	whole := *e
	whole.Snapshots = nil
	for _, blob := range head.Snapshots {
		page, err := s.Page(ctx, head.Lineage, blob)
		if err != nil && !errors.Is(err, fault.ErrDamaged) {
			return &whole, err
		}
		whole.Snapshots, failure = append(whole.Snapshots, page.Snapshots...), cmp.Or(failure, err)
	}
	return &whole, failure
}

// WithSnapshots is Under for the LUN's present head, which it also returns if that can be read.
func (s Store) WithSnapshots(ctx context.Context, e *format.Entry) (whole *format.Entry, head *Head, err error) {
	for range 8 { // its owner may replace a page just before it is read
		before := head
		if head, err = s.HeadOf(ctx, e); err != nil {
			if e.Format == 1 && errors.Is(err, fault.ErrDamaged) { // they do without the head
				err = nil
			}
			return e, nil, err
		}
		if whole, err = s.Under(ctx, e, &head.Head); !errors.Is(err, fault.ErrDamaged) || before != nil && slices.Equal(before.Snapshots, head.Snapshots) {
			break
		}
	}
	return whole, head, err
}

// Snapshot returns a snapshot of a LUN that is visible in c, and that LUN's head if it can be read.
func (s Store) Snapshot(ctx context.Context, c *Catalog, name, snapshot string) (*format.Entry, *format.Snapshot, *Head, error) {
	e, err := c.Find(name)
	if err != nil {
		return nil, nil, nil, err
	}
	whole, head, err := s.WithSnapshots(ctx, e)
	if found := whole.Snapshot(snapshot); found != nil {
		return e, found, head, nil
	}
	return nil, nil, nil, cmp.Or(err, fmt.Errorf("snapshot %q: %w", name+"@"+snapshot, fault.ErrNotFound))
}

// Present returns a LUN's entry as it is now, with its snapshots. It fails with fault.ErrNotFound if the LUN has been
// deleted.
func (s Store) Present(ctx context.Context, id format.ID) (*format.Entry, error) {
	c, err := s.LoadCatalog(ctx)
	if err != nil {
		return nil, err
	}
	e, err := c.Living(id)
	if err != nil {
		return nil, err
	}
	e, _, err = s.WithSnapshots(ctx, e)
	return e, err
}

// StillHas fails with fault.ErrNotFound if a snapshot has been deleted, alone or with its LUN.
func (s Store) StillHas(ctx context.Context, id, snapshot format.ID) error {
	e, err := s.Present(ctx, id)
	if e != nil && slices.ContainsFunc(e.Snapshots, func(s format.Snapshot) bool { return s.ID == snapshot }) {
		return nil
	}
	return cmp.Or(err, fmt.Errorf("the snapshot has been deleted: %w", fault.ErrNotFound))
}
