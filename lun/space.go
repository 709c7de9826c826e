package lun

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"math"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// space keeps a full store workable. It holds a reserve, a real file. When a write finds no room, the reserve is
// deleted and the pool takes no new data; the room that this frees is enough to store what is staged, and to carry
// out the unmaps and deletes that free more. Once the reserve fits again, so does new data.
type space struct {
	store Store
	log   *slog.Logger
	base  int64

	chunkSize   atomic.Int64 // the largest of the open LUNs: the reserve has room to merge one
	free, total atomic.Int64
	full        atomic.Bool
	working     turn
	changed     bell
}

func newSpace(st Store, log *slog.Logger, base int64) *space {
	s := &space{store: st, log: log, base: base, working: make(turn, 1), changed: newBell()}
	s.free.Store(math.MaxInt64 / 4)
	s.total.Store(math.MaxInt64 / 4)
	return s
}

// reserveSize is smaller than usual in a tiny store.
func (s *space) reserveSize() int64 { return min(s.base+s.chunkSize.Load(), s.total.Load()/4) }

// stagingLimit returns how much each of several LUNs may stage, so that together they can always be drained.
func (s *space) stagingLimit(ringSize, luns int64) int64 {
	if s.free.Load() > 4*ringSize*luns {
		return ringSize
	}
	return min(ringSize, s.reserveSize()*7/10/luns)
}

func (s *space) measure(ctx context.Context) error {
	room, err := s.store.Space(ctx)
	if err == nil {
		s.free.Store(room.Free)
		s.total.Store(room.Total)
	}
	return err
}

// ranOut is told of each call that found the store full.
func (s *space) ranOut(ctx context.Context) {
	if !s.full.Swap(true) {
		s.log.Error("the store is full: writes are refused until there is room; reads, unmaps and deletes go on")
	}
	_ = s.working.with(ctx, func() error { // if this fails, so does the caller's next try, which comes back here
		return errors.Join(s.store.Remove(ctx, format.ReserveName), s.measure(ctx))
	})
	s.changed.ring()
}

// tend measures the store and makes the reserve if it is missing and fits.
func (s *space) tend(ctx context.Context) error {
	return s.working.with(ctx, func() error {
		if err := s.measure(ctx); err != nil {
			return err
		}
		err := s.makeReserve(ctx)
		if errors.Is(err, store.ErrFull) {
			s.full.Store(true)
			return nil
		} else if err != nil {
			return err
		}
		if s.full.Swap(false) {
			s.log.Info("the store has room again")
		}
		return nil
	})
}

// findReserve reports whether the reserve is there, or on its way from another gateway. It removes half of one.
func (s *space) findReserve(ctx context.Context, size int64) (bool, error) {
	for before := int64(-1); ; {
		have, err := s.store.Length(ctx, format.ReserveName)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return false, nil
		case err != nil && !isLoss(err):
			return false, err
		case have >= size*7/8 || before >= 0 && have != before:
			return true, nil
		case before >= 0:
			return false, errors.Join(s.store.Remove(ctx, format.ReserveName), s.measure(ctx))
		}
		if before = have; sleep(ctx, time.Second) != nil {
			return false, context.Cause(ctx)
		}
	}
}

func (s *space) makeReserve(ctx context.Context) error {
	size := s.reserveSize()
	if found, err := s.findReserve(ctx, size); found || err != nil {
		return err
	}
	if s.free.Load() < size+size/3 { // with less, the store would be full again at once
		return store.ErrFull
	}
	w, err := s.store.Create(ctx, format.ReserveName, CreateOptions{MaxSize: size, Parents: true})
	if err != nil {
		return err
	}
	defer w.Abort()
	noise := make([]byte, min(size, 1<<20)) // zeros would take no room on a filer that compresses
	source := rand.NewChaCha8([32]byte{})
	for left := size; left > 0 && err == nil; left -= int64(len(noise)) {
		_, _ = source.Read(noise)
		err = w.Write(ctx, noise[:min(left, int64(len(noise)))])
	}
	if err == nil {
		err = w.Close(ctx)
	}
	if isLoss(err) { // another gateway took it for a crash's, and makes its own
		return asWriteFailure(err)
	} else if err != nil {
		return errors.Join(err, s.store.Remove(ctx, format.ReserveName))
	}
	return s.measure(ctx)
}

// watch tends the store for as long as a LUN is open.
func (s *space) watch(ctx context.Context) {
	for {
		pause := 5 * time.Second
		if s.full.Load() || s.free.Load() < 32*s.base {
			pause = time.Second
		}
		if !s.changed.wait(ctx, pause) {
			return
		}
		if err := s.tend(ctx); err != nil && ctx.Err() == nil {
			s.log.Warn("cannot look after the store's reserve", "error", err)
		}
	}
}
