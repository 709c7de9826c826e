package meta

import (
	"context"
	"errors"
	"fmt"
	"sync"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/store"
)

// Store is the registers of a store.
type Store struct{ *link.Link }

// CanLoseRegisters reports whether one lost file can cost a register, which therefore needs a copy.
func (s Store) CanLoseRegisters() bool {
	_, safe := s.Store.(store.Quorum)
	return !safe
}

// asLost turns the loss of a register into fault.ErrDamaged, with the cure.
func asLost(err error, key string) error {
	if fault.IsLoss(err) && !errors.Is(err, fault.ErrDamaged) {
		return fmt.Errorf("%w; put it back, or run hdfslun check --repair", fault.AsDamage(err, key))
	}
	return err
}

// load reads a register. The copy of its value stands in for one that cannot be read.
func (s Store) load(ctx context.Context, key string) (r store.Record, err error) {
	err = s.Retry(ctx, "loading "+key, func() (err error) {
		r, err = s.Store.Load(ctx, key)
		if err == nil || r.Version == (store.Version{}) || errors.Is(err, errors.ErrUnsupported) {
			return err
		}
		value, failed := s.readCopy(ctx, key, r.Version)
		if fault.IsLoss(failed) {
			return err
		}
		r.Value = value
		return failed
	})
	return r, err
}

// swap changes a register, and returns once the copy shows that too. The value is needed also if next keeps it.
func (s Store) swap(ctx context.Context, key string, old, next store.Version, value []byte) error {
	var copying sync.WaitGroup
	if next.Value != old.Value {
		s.Sent.Add(2 * int64(len(value)))
	}
	if next.Value != old.Value && s.CanLoseRegisters() {
		copying.Go(func() { _ = s.writeCopy(ctx, key, old, next, value, false) }) // it is made below if this fails
	}
	err := s.Retry(ctx, "changing "+key, func() error { return s.Store.Swap(ctx, key, old, next, value) })
	if copying.Wait(); err == nil {
		return s.Retry(ctx, "copying "+key, func() error { return s.settleCopies(ctx, key, old, next, value) })
	}
	if errors.Is(err, store.ErrConflict) && next.Value != old.Value {
		s.withdrawCopy(ctx, key, next)
	}
	return err
}

// drop removes a register and its copies.
func (s Store) drop(ctx context.Context, key string, v store.Version) error {
	if err := s.Retry(ctx, "removing "+key, func() error { return s.Store.Drop(ctx, key, v) }); err != nil {
		return err
	}
	return s.Remove(ctx, copiesOf(key))
}
