package lun

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/meta"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
	"github.com/hdfslun/hdfslun/store"
)

// Open takes a LUN over and recovers it. If its owner lives, the error is an *OwnedError; a dead one is replaced at
// once if it had the same state directory, and otherwise after the pool's OwnerTimeout.
func (p *Pool) Open(ctx context.Context, name string, opt Options) (*LUN, error) {
	e, err := p.store.LookUpToChange(ctx, name)
	if err != nil {
		return nil, err
	}
	return p.open(ctx, e, opt)
}

func (p *Pool) open(ctx context.Context, e *format.Entry, opt Options) (*LUN, error) {
	r, err := p.newRecovery(ctx, e, opt)
	if err != nil {
		return nil, err
	}
	o, notBefore, err := p.acquire(ctx, r.store, e, opt.Takeover)
	if err == nil {
		var l *LUN
		if l, err = r.takeOver(ctx, o, notBefore, true); err == nil {
			return l, nil
		}
		err = fmt.Errorf("opening LUN %q: %w", e.Name, err)
	}
	r.giveUp()
	return nil, err
}

// acquire fences a LUN's owner, if that is dead or takeover is set. It also returns when the owner's lease is over.
func (p *Pool) acquire(ctx context.Context, k meta.Store, e *format.Entry, takeover bool) (_ *meta.Owner, notBefore time.Time, err error) {
	if err := k.MakeHead(ctx, e); err != nil {
		return nil, notBefore, err
	}
	self := p.self()
	for {
		head, err := k.HeadOf(ctx, e)
		if err != nil {
			return nil, notBefore, err
		}
		// If this seat has fenced the owner already, and died before it could say so, there is nobody to wait for.
		owned := head.Owner != nil && head.Owner.Seat != self.Seat && head.VersionEpoch() == head.Epoch
		if (owned || head.Contested(self.Seat)) && !takeover {
			alive, err := k.Watch(ctx, head, p.opt.OwnerTimeout)
			if err != nil {
				return nil, notBefore, err
			} else if alive != nil && alive.Owner != nil && alive.VersionEpoch() == alive.Epoch {
				return nil, notBefore, &OwnedError{e.Name, *ownerOf(&alive.Head)}
			} else if alive != nil {
				continue
			}
		}
		o, err := k.Fence(ctx, head, self.Seat)
		if errors.Is(err, store.ErrConflict) {
			continue
		}
		if old := head.Owner; old != nil && (old.Seat != self.Seat || old.Boot != self.Boot) {
			notBefore = time.Now().Add(meta.LeaseTime)
		}
		return o, notBefore, err
	}
}

// editHead takes a LUN that nobody serves, without opening it, and has edit change its head.
func (p *Pool) editHead(ctx context.Context, e *format.Entry, edit func(*meta.Owner) error) error {
	if err := p.enter(ctx, e); err != nil {
		return err
	}
	defer p.claims.release(e.ID())
	o, notBefore, err := p.acquire(ctx, p.store, e, false)
	if err == nil {
		err = wait.Sleep(ctx, time.Until(notBefore))
	}
	if err != nil {
		return err
	}
	return edit(o)
}
