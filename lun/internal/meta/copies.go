package meta

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"path"
	"slices"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/store"
)

// Each register's value is also in a file outside the register. That is written while the register is swapped, and
// the older copies are deleted before the swap counts as done. So a copy whose parent is still there was never
// acknowledged.

// copier keeps the copies.
type copier struct{ *link.Link }

func (s Store) copies() copier { return copier{s.Link} }

func copiesOf(key string) string { return path.Join(format.CopiesDir, path.Base(key)) }

type storedCopy struct {
	format.CopyName
	path string
	store.Entry
}

func (s copier) listCopies(ctx context.Context, key string) (copies []storedCopy, err error) {
	if !CanLoseRegisters(s.Store) {
		return nil, nil
	}
	entries, err := s.Store.List(ctx, copiesOf(key))
	for _, e := range entries {
		if name, ok := format.ParseCopyName(e.Name); ok {
			copies = append(copies, storedCopy{name, path.Join(copiesOf(key), e.Name), e})
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return nil, nil
	}
	return copies, err
}

func (s copier) writeCopy(ctx context.Context, key string, old, next store.Version, value []byte, parents bool) error {
	name := format.CopyName{Number: next.Number, Value: next.Value, Nonce: rand.Uint64()}
	if old.Value != next.Value {
		name.Parent = old.Value
	}
	p := name.Encode(value)
	s.Sent.Add(int64(len(p)))
	return link.AsWriteFailure(store.WriteFile(ctx, s.Store, path.Join(copiesOf(key), name.String()), p, parents))
}

// settleCopies sees to it that next's value has a copy, and no earlier value does. A store that has no room for the
// copy is left with none.
func (s copier) settleCopies(ctx context.Context, key string, old, next store.Version, value []byte) error {
	copies, err := s.listCopies(ctx, key)
	if err != nil {
		return err
	}
	whole := func(c storedCopy) bool { return c.Value == next.Value && c.Size == int64(format.TwinSize(len(value))) }
	if CanLoseRegisters(s.Store) && !slices.ContainsFunc(copies, whole) {
		if err := s.Store.Holds(ctx, key, next); errors.Is(err, store.ErrConflict) {
			return s.superseded(ctx, key)
		} else if err != nil {
			return err
		}
		err := s.writeCopy(ctx, key, old, next, value, true)
		if errors.Is(err, store.ErrFull) || errors.Is(err, fs.ErrPermission) {
			s.Log.Warn("a register has no second copy until its next change", "register", key, "error", err)
		} else if err != nil {
			return err
		} else if errors.Is(s.Store.Holds(ctx, key, next), store.ErrConflict) {
			s.withdrawCopy(ctx, key, next)
			return s.superseded(ctx, key)
		}
	}
	for _, c := range copies {
		if c.Number <= next.Number && !whole(c) {
			if err := s.Store.Remove(ctx, c.path); err != nil {
				return err
			}
		}
	}
	return nil
}

// superseded is the outcome of copying a version that the register does not have. Its successor sees to the copies. But
// if the register is absent, the swap is to be repeated when it is back.
func (s copier) superseded(ctx context.Context, key string) error {
	if _, err := s.Store.Load(ctx, key); errors.Is(err, fs.ErrNotExist) {
		return store.ErrConflict
	}
	return nil
}

// withdrawCopy deletes the copy of a value that the register does not have. What it cannot, the next swap does.
func (s copier) withdrawCopy(ctx context.Context, key string, v store.Version) {
	now, err := s.Store.Load(ctx, key)
	if errors.Is(err, fs.ErrNotExist) {
		// The copy stays for a register that is lost. If it is all that the store has, that was moved aside.
		if top, err := s.Store.List(ctx, format.Top); err != nil || len(top) > 1 {
			return
		}
	} else if err != nil || now.Version.Value == v.Value {
		return
	}
	copies, _ := s.listCopies(ctx, key)
	for _, c := range copies {
		if c.Value == v.Value {
			s.Unmake(ctx, c.path)
		}
	}
}

func (s copier) openCopy(ctx context.Context, c storedCopy) (value []byte, err error) {
	if c.Size == 0 || c.Size > int64(format.TwinSize(store.MaxValue)) {
		return nil, format.ErrCorrupt
	}
	err = s.Store.ReadAt(ctx, c.path, make([]byte, c.Size), 0, func(p []byte) (ok bool) {
		value, ok = c.Decode(p)
		return ok
	})
	return value, err
}

// readCopy returns the value of version v.
func (s copier) readCopy(ctx context.Context, key string, v store.Version) (value []byte, err error) {
	copies, err := s.listCopies(ctx, key)
	err = cmp.Or(err, fs.ErrNotExist)
	for _, c := range copies {
		if c.Value == v.Value {
			if value, err = s.openCopy(ctx, c); err == nil {
				break
			}
		}
	}
	return value, err
}

// lastCopy returns the last acknowledged value of a register that is lost, or nil if no copy has it.
func (s copier) lastCopy(ctx context.Context, key string) (value []byte, number uint64, err error) {
	err = s.Retry(ctx, "reading the copy of "+key, func() error {
		copies, err := s.listCopies(ctx, key)
		values := map[uint64][]byte{}
		for _, c := range copies {
			if p, err := s.openCopy(ctx, c); err == nil {
				values[c.Value] = p
			} else if !fault.IsLoss(err) {
				return err
			}
			number = max(number, c.Number)
		}
		// Of two contenders for one number, the loser is the one that wrote later.
		slices.SortFunc(copies, func(a, b storedCopy) int {
			return cmp.Or(cmp.Compare(b.Number, a.Number), a.ModTime.Compare(b.ModTime))
		})
		if i := slices.IndexFunc(copies, func(c storedCopy) bool { return values[c.Value] != nil && values[c.Parent] == nil }); i >= 0 {
			value = values[copies[i].Value]
		}
		return err
	})
	return value, number, err
}

// catalogCopy returns the copy of the catalog, or an empty one.
func (s copier) catalogCopy(ctx context.Context) (format.Catalog, error) {
	value, _, err := s.lastCopy(ctx, format.CatalogKey)
	if value == nil || err != nil {
		return format.Catalog{}, err
	}
	return format.DecodeCatalog(value)
}
