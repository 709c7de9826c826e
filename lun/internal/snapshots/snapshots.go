// Package snapshots adds and removes a LUN's snapshots. Only its owner does that.
//
// From format 2 on, they are listed in pages that the head names. A change writes one page and swaps the head, so it costs
// the same for any number of snapshots, and has nothing to do with other LUNs.
package snapshots

import (
	"context"
	"errors"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/meta"
	"github.com/hdfslun/hdfslun/lun/internal/newfile"
)

// Files is the LUN's own files.
type Files interface {
	Named(format.Number)
	Discard(format.File)
}

// List changes the snapshots of an open LUN. One goroutine at a time uses it.
type List struct {
	Store meta.Store
	Owner *meta.Owner
	Maker *newfile.Maker
	Files Files
}

// errUpgraded says that the catalog takes no more snapshots.
var errUpgraded = errors.New("the store has been upgraded")

// change edits the entry of a LUN of format 1, and otherwise the pages.
func (l List) change(ctx context.Context, inEntry func(*format.Entry) error, inPages func(pages []format.Page) error) error {
	if err := l.Owner.Settle(ctx); err != nil {
		return err
	}
	if l.Owner.Head().Format == 1 {
		var upgraded *format.Entry
		err := l.Owner.EditEntry(ctx, func(c *meta.Catalog, e *format.Entry) error {
			if upgraded = e; c.Format > 1 {
				return errUpgraded
			}
			return inEntry(e)
		})
		if !errors.Is(err, errUpgraded) {
			return err
		}
		if err := l.Upgrade(ctx, upgraded); err != nil {
			return err
		}
	}
	head := l.Owner.Head()
	pages := make([]format.Page, len(head.Snapshots))
	for i, blob := range head.Snapshots {
		var err error
		if pages[i], err = l.Store.Page(ctx, head.Lineage, blob); err != nil {
			return err
		}
	}
	return inPages(pages)
}

func indexOf(snapshots []format.Snapshot, name string) int {
	return slices.IndexFunc(snapshots, func(s format.Snapshot) bool { return s.Name == name })
}

// Add fails with fault.ErrExists if the name is taken.
func (l List) Add(ctx context.Context, s format.Snapshot) error {
	// A retry may meet its own work.
	taken := func(snapshots []format.Snapshot) error {
		if i := indexOf(snapshots, s.Name); i >= 0 && snapshots[i].ID == s.ID {
			return meta.ErrUnchanged
		} else if i >= 0 {
			return fault.ErrExists
		}
		return nil
	}
	return l.change(ctx, func(e *format.Entry) error {
		err := taken(e.Snapshots)
		e.Snapshots = append(e.Snapshots, s)
		return err
	}, func(pages []format.Page) error {
		for _, page := range pages {
			if err := taken(page.Snapshots); errors.Is(err, meta.ErrUnchanged) {
				return nil
			} else if err != nil {
				return err
			}
		}
		from, last := len(pages), format.Page{}
		if from > 0 && len(pages[from-1].Snapshots) < format.PageSnapshots {
			from, last = from-1, pages[from-1]
		}
		return l.replace(ctx, from, len(pages), last.With(append(slices.Clone(last.Snapshots), s), format.Page{}))
	})
}

// Remove returns the snapshot, or fails with fault.ErrNotFound.
func (l List) Remove(ctx context.Context, name string) (removed format.Snapshot, err error) {
	absent := func(done error) error {
		if removed.Name != "" { // a retry meets its own work
			return done
		}
		return fault.ErrNotFound
	}
	err = l.change(ctx, func(e *format.Entry) error {
		i := indexOf(e.Snapshots, name)
		if i < 0 {
			return absent(meta.ErrUnchanged)
		}
		removed = e.Snapshots[i]
		e.Snapshots = slices.Delete(e.Snapshots, i, i+1)
		return nil
	}, func(pages []format.Page) error {
		at := slices.IndexFunc(pages, func(p format.Page) bool { return indexOf(p.Snapshots, name) >= 0 })
		if at < 0 {
			return absent(nil)
		}
		page, i := pages[at], indexOf(pages[at].Snapshots, name)
		removed = page.Snapshots[i]
		left := slices.Concat(page.Snapshots[:i], page.Snapshots[i+1:])
		switch fits := func(n int) bool {
			return 0 <= n && n < len(pages) && len(left)+len(pages[n].Snapshots) <= format.PageSnapshots
		}; {
		case len(left) == 0:
			return l.replace(ctx, at, at+1)
		case fits(at - 1):
			return l.replace(ctx, at-1, at+1, page.With(slices.Concat(pages[at-1].Snapshots, left), pages[at-1]))
		case fits(at + 1):
			return l.replace(ctx, at, at+2, page.With(slices.Concat(left, pages[at+1].Snapshots), pages[at+1]))
		}
		return l.replace(ctx, at, at+1, page.With(left, format.Page{}))
	})
	return removed, err
}

// replace puts new pages in the place of the head's pages [from, to).
func (l List) replace(ctx context.Context, from, to int, pages ...format.Page) error {
	blobs := make([]format.Blob, len(pages))
	for i, page := range pages {
		stored := page.Encode()
		err := l.Store.Retry(ctx, "writing a page of snapshots", func() (err error) {
			out := l.Maker.New(format.KindSnapshots, int64(format.TwinSize(len(stored))))
			defer out.DiscardUnlessClosed()
			blobs[i], err = out.CloseWith(ctx, stored)
			return err
		})
		if err != nil {
			for _, blob := range blobs[:i] {
				l.Files.Discard(l.file(blob))
			}
			return err
		}
		l.Store.Pages.Add(l.file(blobs[i]), page, int64(len(stored)))
	}
	old := l.Owner.Head().Snapshots[from:to]
	err := l.Owner.Change(ctx, func(h *format.Head) {
		h.Format, h.Snapshots = format.Version, slices.Replace(h.Snapshots, from, to, blobs...)
	})
	if err != nil {
		return err // the head may yet name the pages, so they are left for the next owner's sweep to judge
	}
	for _, blob := range blobs {
		l.Files.Named(blob.File)
	}
	for _, blob := range old {
		l.Files.Discard(l.file(blob))
	}
	return nil
}

func (l List) file(page format.Blob) format.File {
	return l.Maker.Lineage.File(page.File, format.KindSnapshots)
}

// Upgrade moves the snapshots from a LUN's entry to its head, if the catalog has been upgraded and they are not yet
// there. No change of the head is pending.
func (l List) Upgrade(ctx context.Context, e *format.Entry) error {
	if e.Format > 1 && l.Owner.Head().Format == 1 {
		var pages []format.Page
		for some := range slices.Chunk(e.Snapshots, format.PageSnapshots) {
			pages = append(pages, format.Page{}.With(some, format.Page{}))
		}
		if err := l.replace(ctx, 0, 0, pages...); err != nil {
			return err
		}
	}
	if e.Format == 1 || len(e.Snapshots) == 0 {
		return nil
	}
	return l.Owner.EditEntry(ctx, func(_ *meta.Catalog, e *format.Entry) error {
		e.Snapshots = nil
		return nil
	})
}
