package lun

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/store"
)

// A head's version number is the owner's epoch, then a count of that owner's changes.
const epochShift = 32

// headRecord is a decoded head.
type headRecord struct {
	format.Head
	version Version
	beat    int64
}

func (h *headRecord) versionEpoch() uint64 { return h.version.Number >> epochShift }

// seatMark is the part of a fencing version's token that tells which seat made it.
const seatMark = 1<<32 - 1

// contested reports whether a gateway at another seat has fenced the owner, and not yet named itself.
func (h *headRecord) contested(seat string) bool {
	return h.versionEpoch() > h.Epoch && (h.version.Token^fingerprint(seat))&seatMark != 0
}

func (h *headRecord) sameAs(other *headRecord) bool {
	return h.version == other.version && h.beat == other.beat
}

// loadHead fails with fs.ErrNotExist if the LUN has no head.
func (k *link) loadHead(ctx context.Context, id format.ID) (*headRecord, error) {
	record, err := k.load(ctx, id.HeadKey())
	if errors.Is(err, fs.ErrNotExist) {
		return nil, err
	} else if err != nil {
		return nil, asDamage(err, id.HeadKey())
	}
	head, err := format.DecodeHead(record.Value)
	if err == nil && head.ID() != id {
		err = format.ErrCorrupt
	}
	if err != nil {
		return nil, asDamage(err, id.HeadKey())
	}
	return &headRecord{head, record.Version, record.Beat}, nil
}

// watch waits for a sign of life in a head. It returns the head that shows one, or nil after a silence of limit.
func (k *link) watch(ctx context.Context, head *headRecord, limit time.Duration) (*headRecord, error) {
	for deadline := time.Now().Add(limit); time.Now().Before(deadline); {
		if err := sleep(ctx, limit/24); err != nil {
			return nil, err
		}
		now, err := k.loadHead(ctx, head.ID())
		if err != nil || !now.sameAs(head) {
			return now, err
		}
	}
	return nil, nil
}

// owner holds a LUN's head. Whoever replaces the head's version is the new owner, and from that moment the store
// itself refuses this one's checks, changes and deletions.
type owner struct {
	link   *link
	key    string
	epoch  uint64
	reign  context.Context // ends with ErrFenced when the owner finds itself replaced
	depose context.CancelCauseFunc

	current  atomic.Pointer[headRecord]
	changing turn
	pending  *headRecord // a change whose outcome is not yet known; changing guards it

	lease    atomic.Pointer[time.Time] // when the last journalled check began
	renewing turn
}

// fence makes the caller the owner, unless the head has changed. It needs no free space.
func (k *link) fence(ctx context.Context, head *headRecord, seat string) (*owner, error) {
	epoch := head.versionEpoch() + 1
	if epoch > format.MaxEpoch {
		return nil, fmt.Errorf("the LUN has been opened %d times, which is the limit; export it and import it again", format.MaxEpoch)
	}
	o := &owner{link: k, key: head.ID().HeadKey(), epoch: epoch, changing: make(turn, 1), renewing: make(turn, 1)}
	next := &headRecord{Head: head.Head, version: head.version.Keep(epoch << epochShift)}
	next.version.Token = next.version.Token&^seatMark | fingerprint(seat)&seatMark
	began := time.Now()
	if err := k.swap(ctx, o.key, head.version, next.version, nil); err != nil {
		return nil, err
	}
	o.reign, o.depose = context.WithCancelCause(context.Background())
	o.current.Store(next)
	o.lease.Store(&began)
	return o, nil
}

func (o *owner) head() *format.Head { return &o.current.Load().Head }

// change edits the head. If it fails with anything but ErrFenced, the edit may still take effect.
func (o *owner) change(ctx context.Context, edit func(*format.Head)) error {
	return o.changing.with(ctx, func() error {
		if err := o.settle(ctx); err != nil {
			return err
		}
		now := o.current.Load()
		o.pending = &headRecord{Head: now.Clone(), version: now.version.Next(now.version.Number + 1)}
		o.pending.Epoch, o.pending.TableDigest = o.epoch, 0
		edit(&o.pending.Head)
		return o.settle(ctx)
	})
}

// settle sees the pending change through.
func (o *owner) settle(ctx context.Context) error {
	if o.pending == nil {
		return nil
	}
	err := o.link.swap(ctx, o.key, o.current.Load().version, o.pending.version, o.pending.Encode())
	if errors.Is(err, store.ErrConflict) {
		return o.fenced()
	} else if err != nil {
		return err
	}
	o.current.Store(o.pending)
	o.pending = nil
	return nil
}

func (o *owner) fenced() error {
	o.depose(ErrFenced)
	return ErrFenced
}

// guarded makes a call that the store carries out only for the head's current version.
func (o *owner) guarded(ctx context.Context, what string, call func(Version) error) error {
	for {
		version := o.current.Load().version
		err := o.link.retry(ctx, what, func() error { return call(version) })
		if !errors.Is(err, store.ErrConflict) {
			return err
		}
		// The version may have been replaced by a change of our own.
		if err := o.changing.with(ctx, func() error { return o.settle(ctx) }); err != nil {
			return err
		}
		if o.current.Load().version == version {
			return o.fenced()
		}
	}
}

// check confirms, cheaply, that nobody has taken over.
func (o *owner) check(ctx context.Context) error {
	return o.guarded(ctx, "checking ownership", func(v Version) error { return o.link.Holds(ctx, o.key, v) })
}

// touch confirms it by a journalled call, which renews the lease and shows others that the owner lives.
func (o *owner) touch(ctx context.Context) error {
	return o.guarded(ctx, "confirming ownership", func(v Version) error {
		began := time.Now()
		err := o.link.Touch(ctx, o.key, v)
		if err == nil {
			o.lease.Store(&began)
		}
		return err
	})
}

// leaseAge goes by the wall clock too, because the monotonic one stands still while a machine sleeps.
func (o *owner) leaseAge(now time.Time) time.Duration {
	began := *o.lease.Load()
	return max(now.Sub(began), time.Duration(now.UnixNano()-began.UnixNano()))
}

// leased reports whether it is certain that no other owner serves. The margin allows for clocks that run unevenly.
func (o *owner) leased(now time.Time) bool { return o.leaseAge(now) < leaseTime*19/20 }

// renew returns once a check that began after the call, or within the lease before it, has succeeded.
func (o *owner) renew(ctx context.Context) error {
	asked := time.Now()
	return o.renewing.with(ctx, func() error {
		if o.leased(asked) {
			return nil
		}
		return o.touch(ctx)
	})
}

// remove deletes files, and cannot once the owner is replaced.
func (o *owner) remove(ctx context.Context, files []format.File) error {
	names := make([]string, len(files))
	for i, f := range files {
		names[i] = f.Name()
	}
	// Each change of the head interrupts a call, so under load only shorter ones get through.
	for n := len(names); len(names) > 0; names = names[n:] {
		n = min(n, len(names))
		err := o.guarded(ctx, "deleting files", func(v Version) error {
			err := o.link.RemoveIf(ctx, o.key, v, names[:n])
			if err != nil {
				n = (n + 3) / 4
			}
			return err
		})
		if err != nil {
			return err
		}
	}
	return nil
}
