package lun

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// LUN is an open disk. It is safe for concurrent use.
//
// Offsets and lengths are bytes, of any alignment. When a call returns, with an error or without, its write has
// either been ordered or never will be: it cannot land after a later call's.
type LUN struct {
	pool  *Pool
	link  *link
	log   *slog.Logger
	owner *owner // nil for a snapshot
	opt   Options
	info  atomic.Pointer[Info]

	ctx     context.Context // ends, with the reason, when the LUN stops
	stop    context.CancelCauseFunc
	workers sync.WaitGroup
	closing sync.Once
	admin   turn // one change of snapshots or size at a time

	mu      sync.RWMutex
	changed signal // anything that a waiting request may care about
	st      *state
	stage   stage
	commits commits
	cleaner cleaner
	files   collector

	checkpointing turn
	checkpointDue bell
	uploaders     turn
	streams       streams
	meters        meters
}

func (p *Pool) newLUN(k *link, st *state, o *owner, info Info, opt Options) *LUN {
	l := &LUN{
		pool: p, link: k, log: k.log, opt: opt, st: st, owner: o,
		admin: make(turn, 1), checkpointing: make(turn, 1), checkpointDue: newBell(), uploaders: make(turn, maxUploads),
	}
	if l.opt.StallLimit <= 0 {
		l.opt.StallLimit = 10 * time.Minute
	}
	life := context.Background()
	if o != nil {
		life = o.reign
	}
	l.ctx, l.stop = context.WithCancelCause(persistent(life))
	l.files.pins = map[format.Number]int{}
	info.Snapshots = nil
	l.info.Store(&info)
	return l
}

// Info describes the LUN, without its snapshots. It makes no call to the store.
func (l *LUN) Info() Info {
	info := *l.info.Load()
	info.Size = l.Size()
	return info
}

// Size returns the capacity in bytes.
func (l *LUN) Size() int64 {
	if l.ReadOnly() {
		return l.st.root.Size
	}
	return l.owner.head().Root.Size
}

// ReadOnly reports whether this is a snapshot.
func (l *LUN) ReadOnly() bool { return l.owner == nil }

// WriteCache reports whether a write may return before it is durable.
func (l *LUN) WriteCache() bool {
	return !l.ReadOnly() && !l.opt.WriteThrough && l.opt.LogSize != NoLog
}

// MayHaveDroppedWrites reports whether, since the last clean stop, a gateway may have been lost with writes that it
// had acknowledged and nobody had flushed. An initiator that carries on from before that must get errors.
func (l *LUN) MayHaveDroppedWrites() bool { return !l.ReadOnly() && l.owner.head().Dropped }

// Done is closed when the LUN has been closed or taken over.
func (l *LUN) Done() <-chan struct{} { return l.ctx.Done() }

// Err returns ErrClosed or ErrFenced once Done is closed, and nil before.
func (l *LUN) Err() error {
	if l.ctx.Err() == nil {
		return nil
	}
	return context.Cause(l.ctx)
}

func (l *LUN) checkRange(off, length int64) error {
	if size := l.Size(); off < 0 || length < 0 || off > size || length > size-off {
		return invalid("range: %d bytes at %d, on a LUN of %d", length, off, size)
	}
	return nil
}

// bound returns the context in which a request may call the store: it ends with the LUN, and at the stall limit.
func (l *LUN) bound(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithTimeoutCause(persistent(ctx), l.opt.StallLimit, ErrStalled)
	ctx, untie := l.tied(ctx)
	return ctx, func() {
		untie()
		cancel()
	}
}

// await returns when ready holds, or fails. The caller holds l.mu, which await lets go of while it waits.
func (l *LUN) await(ctx context.Context, ready func() bool) error {
	if err := l.Err(); err != nil || ready() {
		return err
	}
	began, tick := time.Now(), time.NewTicker(min(time.Second, l.opt.StallLimit))
	defer tick.Stop()
	for {
		var err error
		changed := l.changed.next()
		l.mu.Unlock()
		select {
		case <-changed:
		case <-l.ctx.Done():
		case <-ctx.Done():
			err = context.Cause(ctx)
		case <-tick.C:
			err = l.giveUp(time.Since(began))
		}
		l.mu.Lock()
		if stopped := l.Err(); stopped != nil || ready() {
			return stopped
		} else if err != nil {
			return err
		}
	}
}

// giveUp says why a request that has waited so long should wait no more.
func (l *LUN) giveUp(waited time.Duration) error {
	stalled, err := l.link.worstTrouble()
	switch {
	case min(waited, stalled) > fullPatience && errors.Is(err, store.ErrFull):
		return ErrFull
	case waited < l.opt.StallLimit:
		return nil
	case err != nil:
		return fmt.Errorf("%w: %s", ErrStalled, err.Error())
	}
	return ErrStalled
}

// confirm is the last step of every request: a gateway that may have been replaced must not answer.
func (l *LUN) confirm(ctx context.Context, now time.Time) error {
	if l.ReadOnly() || l.owner.leased(now) {
		return l.Err()
	}
	ctx, done := l.bound(ctx)
	defer done()
	return l.owner.renew(ctx)
}

// keepAlive shows other gateways that this one lives, and while requests come, renews the lease ahead of them.
func (l *LUN) keepAlive() {
	var seen int64
	for sleep(l.ctx, min(leaseTime/5, l.pool.ownerTimeout/8)) == nil {
		limit := l.pool.ownerTimeout / 5
		if requests := l.meters.requests(); requests != seen {
			seen, limit = requests, min(limit, leaseTime/2)
		}
		if l.owner.leaseAge(time.Now()) >= limit {
			_ = l.owner.touch(l.ctx) // it gives up only when the LUN stops
		}
	}
}

// LoadReservations returns what SaveReservations last stored, through any gateway.
func (l *LUN) LoadReservations(context.Context) ([]byte, error) {
	if l.ReadOnly() {
		return nil, nil
	}
	return slices.Clone(l.owner.head().Reservations), l.Err()
}

// SaveReservations durably stores up to 256 KiB of the SCSI layer's state with the LUN.
func (l *LUN) SaveReservations(ctx context.Context, state []byte) error {
	if len(state) > maxReservations {
		return invalid("reservations: %d bytes, of at most %d", len(state), maxReservations)
	}
	return l.administer(ctx, func(ctx context.Context) error {
		return l.owner.change(ctx, func(h *format.Head) { h.Reservations = slices.Clone(state) })
	})
}

// administer runs a command on the LUN, one at a time. Unlike a request, it soon gives up on a sick store.
func (l *LUN) administer(ctx context.Context, do func(context.Context) error) error {
	if l.ReadOnly() {
		return ErrReadOnly
	}
	ctx, cancel := context.WithTimeoutCause(ctx, l.opt.StallLimit, ErrStalled) // it may queue behind work that never does
	defer cancel()
	ctx, done := l.tied(ctx)
	defer done()
	return l.admin.with(ctx, func() error { return do(ctx) })
}

// tied returns a context that also ends with the LUN.
func (l *LUN) tied(ctx context.Context) (context.Context, func()) {
	ctx, cancel := context.WithCancelCause(ctx)
	if err := l.Err(); err != nil {
		cancel(err)
	}
	unlink := context.AfterFunc(l.ctx, func() { cancel(l.Err()) })
	return ctx, func() {
		unlink()
		cancel(nil)
	}
}

// inspect runs look with the state locked for reading, unless the LUN has stopped and its memory may be gone.
func (l *LUN) inspect(look func()) error {
	l.mu.RLock()
	defer l.mu.RUnlock()
	if err := l.Err(); err != nil {
		return err
	}
	look()
	return nil
}

// update is inspect for a caller that changes something.
func (l *LUN) update(change func()) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := l.Err(); err != nil {
		return err
	}
	change()
	l.changed.broadcast()
	return nil
}

// Resize changes the capacity. Shrinking discards what lay beyond the new size.
func (l *LUN) Resize(ctx context.Context, size int64) error {
	if err := checkSize(size, l.info.Load().SectorSize); err != nil {
		return err
	}
	return l.administer(ctx, func(ctx context.Context) error {
		old := l.Size()
		discard := func() error {
			if err := l.unmap(ctx, min(old, size), max(old, size)); err != nil {
				return err
			}
			return l.flush(ctx)
		}
		prepare := func() error { return l.flush(ctx) } // shrinking voids what an earlier owner staged
		if size > old {
			prepare = discard // a crash while shrinking may have left data there
		}
		if err := prepare(); err != nil {
			return err
		}
		err := l.owner.change(ctx, func(h *format.Head) {
			if h.Root.Size = size; size < old {
				h.Rewritten = l.owner.epoch
			}
		})
		if err != nil {
			return fmt.Errorf("%w; the new size may yet take effect", err)
		} else if size < old {
			return discard()
		}
		return nil
	})
}

// Close flushes the LUN and hands it over, so that its next owner need not wait. Whatever it returns, the LUN is
// closed; writes that it could not flush stay in the state directory for the next Open.
func (l *LUN) Close(ctx context.Context) (err error) {
	l.closing.Do(func() {
		if !l.ReadOnly() {
			err = l.drain(ctx)
		}
		l.halt()
		if !l.ReadOnly() && err == nil {
			err = l.handOver(ctx)
		}
		err = errors.Join(err, l.release())
	})
	return err
}

// Abandon stops the LUN at once, as a crash would, and stores nothing more.
func (l *LUN) Abandon() {
	l.stop(ErrClosed)
	l.closing.Do(func() {
		l.halt()
		_ = l.release() // only unmapping is left to fail
	})
}

// drain refuses new writes, and waits until the store has all the others and knows that it has.
func (l *LUN) drain(ctx context.Context) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.stage.closing, l.stage.flushTo = true, l.stage.seq
	l.commits.wake.ring()
	return l.await(ctx, func() bool { return l.st.marks.Complete >= l.stage.seq && !l.st.marks.Caching })
}

func (l *LUN) halt() {
	l.stop(ErrClosed)
	// Whoever takes the lock after this sees that the LUN has stopped, and starts no worker.
	l.mu.Lock()
	l.changed.broadcast()
	l.mu.Unlock()
	l.workers.Wait()
	l.checkpointing <- struct{}{} // for good: Compact's checkpoint is no worker, and uses the table and the head
}

// handOver ends the open log and leaves the head without an owner.
func (l *LUN) handOver(ctx context.Context) error {
	last := l.commits.log
	err := l.owner.change(ctx, func(h *format.Head) {
		l.endLog(h, last)
		h.Owner, h.TableDigest = nil, l.st.digest
		h.Dropped = h.Dropped && l.opt.Maintenance
	})
	if err != nil {
		return err
	}
	// The next owner may be serving already; what is left undone here, it does.
	l.finishLog(ctx, last)
	l.collectAtClose(ctx)
	return l.syncTable()
}

// syncTable makes the table durable, which only spares the next start from fetching it.
func (l *LUN) syncTable() error {
	l.mu.Lock()
	err := l.st.table.SetLabel(chunkmap.Label{
		LUN: l.st.ID(), Epoch: l.owner.epoch, Position: l.st.marks.Complete, Name: l.info.Load().Name,
	})
	l.mu.Unlock()
	return errors.Join(err, l.st.table.Sync())
}

// release frees the memory and the files of a halted LUN.
func (l *LUN) release() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	err := l.st.close()
	if !l.ReadOnly() {
		l.commits.abort()
		err = errors.Join(err, l.stage.ring.Close())
		l.pool.leave(l.st.ID())
	}
	return err
}
