package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/internal/gateway/failover"
	"github.com/hdfslun/hdfslun/lun"
)

// standby is a site that follows its LUNs.
type standby struct {
	*site
	shadows []*shadow
	spent   bool // some of the LUNs were promoted
}

// shadow is a LUN of a standby.
type shadow struct {
	part
	follower *lun.Follower // nil for a snapshot
}

func (s *site) Follow(ctx context.Context) (failover.Follower, error) {
	b := &standby{site: s}
	for _, p := range s.currentParts() {
		b.shadows = append(b.shadows, &shadow{part: p})
	}
	err := inParallel(b.shadows, func(sh *shadow) (err error) {
		if !isOwnable(sh.LUN) {
			return nil
		}
		if sh.follower, err = s.d.pool.Follow(ctx, sh.Name, s.d.opener.optionsOf(sh.LUN)); err == nil {
			err = sh.checkID(sh.follower.Info())
		}
		return err
	})
	if err != nil {
		b.Close()
		return nil, err
	}
	return b, nil
}

func (sh *shadow) checkID(info lun.Info) error {
	if info.ID != sh.id {
		return fmt.Errorf("the name %s belongs to another LUN now", sh.Name)
	}
	return nil
}

func (b *standby) followed() []*shadow {
	return slices.DeleteFunc(slices.Clone(b.shadows), func(sh *shadow) bool { return sh.follower == nil })
}

func (b *standby) Owners() (owners []failover.Owner) {
	for _, sh := range b.followed() {
		owner := failover.Owner{LUN: sh.id}
		if seen := sh.follower.Info().Owner; seen != nil {
			// The silence is read second: if the owner changes in between, it is the new one's, and short.
			owner.Epoch, owner.Address, owner.Silence = seen.Epoch, seen.Address, sh.follower.Silence()
		}
		owners = append(owners, owner)
	}
	return owners
}

func (b *standby) Lag() (longest time.Duration) {
	for _, sh := range b.followed() {
		longest = max(longest, sh.follower.Lag())
	}
	return longest
}

func (b *standby) Promote(ctx context.Context, from []failover.Owner) (failover.Service, error) {
	var mu sync.Mutex
	opened := disks{}
	err := inParallel(b.shadows, func(sh *shadow) error {
		disk, err := b.promote(ctx, sh, from)
		if err == nil {
			mu.Lock()
			defer mu.Unlock()
			opened[refOf(sh.LUN)], b.spent = disk, b.spent || sh.follower != nil
		}
		return err
	})
	if err != nil { // a target's LUNs move together or not at all
		return nil, errors.Join(err, within(drainLimit, opened.close))
	}
	served, err := b.serve(ctx, opened)
	if err == nil {
		for _, sh := range b.followed() {
			go b.d.opener.sweepExports(b.d.life, sh.Name, opened[refOf(sh.LUN)]) // a failover must not wait for it
		}
	}
	return served, err
}

func (b *standby) promote(ctx context.Context, sh *shadow, from []failover.Owner) (*lun.LUN, error) {
	if sh.follower == nil {
		return b.d.opener.openOne(ctx, sh.LUN)
	}
	owner := from[slices.IndexFunc(from, func(o failover.Owner) bool { return o.LUN == sh.id })]
	if !owner.Dead { // it may have let go of the LUN to rename it
		info, err := b.d.pool.Info(ctx, sh.Name)
		if err == nil {
			err = sh.checkID(info)
		}
		if err != nil {
			return nil, err
		}
	}
	return sh.follower.Promote(ctx, owner.Epoch, owner.Dead)
}

func (b *standby) Spent() bool { return b.spent }

func (b *standby) Close() {
	for _, sh := range b.followed() {
		sh.follower.Close()
	}
}
