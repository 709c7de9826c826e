package array

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"math/rand/v2"
	"slices"
	"time"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

const (
	// keySuffix ends the name of a register's directory on a member, so that List can tell it from others.
	keySuffix = "~reg"
	maxRounds = 24
)

var (
	none store.Version

	errOutbid = errors.New("other clients keep changing the register")
)

// acceptor is one member's state for one register. The zero acceptor is absent.
type acceptor struct {
	register.State
	beat int64
}

type view = reply[acceptor]

func (s acceptor) absent() bool     { return s.Token == 0 }
func (s acceptor) promised() uint64 { return s.Number }
func (s acceptor) accepted() uint64 { return s.Note[0] }

// version returns what the acceptor accepted last. A tombstone is none.
func (s acceptor) version() store.Version {
	if s.Note[2] == 0 {
		return none
	}
	return store.Version{Number: s.Note[1], Token: s.Note[2], Value: s.Value}
}

func (s acceptor) promise(ballot uint64) register.State {
	return register.State{Version: s.Keep(ballot), Note: s.Note}
}

// accept keeps the old value under a tombstone, so that dropping a register needs no room.
func (s acceptor) accept(v store.Version) register.State {
	next := register.State{Version: s.Keep(s.promised()), Note: [3]uint64{s.promised(), v.Number, v.Token}}
	next.Value = cmp.Or(v.Value, s.Value)
	return next
}

func (s acceptor) forget() register.State {
	return register.State{Version: s.Keep(s.promised())}
}

func (l *link) acceptor(ctx context.Context, key string) (s acceptor, err error) {
	s.State, s.beat, err = l.cells.Current(ctx, key+keySuffix)
	if errors.Is(err, fs.ErrNotExist) {
		return acceptor{}, nil
	} else if errors.Is(err, store.ErrDamaged) {
		// An acceptor that has lost its memory has no vote.
		return acceptor{}, errors.New(l.mount.Path + ": " + err.Error())
	}
	return s, err
}

// agreed returns the version that a majority accepted under one ballot, if there is one. It was current at some moment
// while the views were taken.
func (a consensus) agreed(views []view) (store.Version, bool) {
	s, ok := sameBallot(a.majority(), views)
	return s.version(), ok
}

// sameBallot returns one of at least n acceptors that accepted the same ballot last.
func sameBallot(n int, views []view) (acceptor, bool) {
	counts := map[uint64]int{}
	for _, v := range views {
		if counts[v.value.accepted()]++; counts[v.value.accepted()] >= n {
			return v.value, true
		}
	}
	return acceptor{}, false
}

// read is the first round.
func (a consensus) read(ctx context.Context, key string) ([]view, error) {
	if !fs.ValidPath(key) {
		return nil, fs.ErrInvalid
	}
	return poll(ctx, a.roster, question[acceptor]{need: a.majority(), ask: func(ctx context.Context, l *link) (acceptor, error) {
		return l.acceptor(ctx, key)
	}})
}

// step swaps each acceptor for its next state, and returns those that moved. It fails if they are fewer than need.
func (a consensus) step(ctx context.Context, key string, views []view, need int, value []byte, next func(acceptor) register.State) ([]view, error) {
	var links []*link
	before := map[*link]acceptor{}
	for _, v := range views {
		links, before[v.link] = append(links, v.link), v.value
	}
	swap := func(ctx context.Context, l *link) (acceptor, error) {
		after := acceptor{State: next(before[l])}
		return after, l.cells.Swap(ctx, key+keySuffix, before[l].State, after.State, value)
	}
	answers, err := gather(ctx, a.roster, question[acceptor]{need: need, ask: swap}, links, nil, nil)
	var moved []view
	var failures []error
	for _, answer := range answers {
		if answer.err == nil {
			moved = append(moved, answer)
		} else {
			failures = append(failures, answer.err)
		}
	}
	switch {
	case len(moved) >= need:
		return moved, nil
	case errors.Is(errors.Join(failures...), store.ErrConflict):
		return nil, errOutbid
	case err != nil:
		return nil, err
	}
	return nil, shortfall(len(moved), need, failures)
}

// prepare is the second round. It returns the acceptors that promised, and the version that must be built on.
func (a consensus) prepare(ctx context.Context, key string, views []view) (promised []view, adopted store.Version, err error) {
	isAbsent := func(v view) bool { return v.value.absent() }
	var noRoom error
	if absent := slices.DeleteFunc(slices.Clone(views), func(v view) bool { return !isAbsent(v) }); len(absent) > 0 {
		// An absent acceptor cannot promise: it may be one that has just forgotten the register.
		need := max(1, a.majority()-(len(views)-len(absent)))
		_, noRoom = a.step(ctx, key, absent, need, nil, func(acceptor) register.State { return register.State{Version: none.Next(0)} })
		if views, err = a.read(ctx, key); err != nil {
			return nil, none, err
		}
	}
	if views = slices.DeleteFunc(views, isAbsent); len(views) < a.majority() {
		return nil, none, cmp.Or(noRoom, errOutbid)
	}
	// Safety owes nothing to the clock. It only helps a register made anew to outrank a member restored from backup.
	ballot := uint64(max(time.Now().UnixMicro(), 1))
	for _, v := range views {
		ballot = max(ballot, v.value.promised()+1)
	}
	if promised, err = a.step(ctx, key, views, a.majority(), nil, func(s acceptor) register.State { return s.promise(ballot) }); err != nil {
		return nil, none, err
	}
	// Any majority of the promises will do, and one that agrees overrules a swap that failed on all but a few.
	if v, ok := a.agreed(promised); ok {
		return promised, v, nil
	}
	latest := slices.MaxFunc(promised, func(x, y view) int { return cmp.Compare(x.value.accepted(), y.value.accepted()) })
	return promised, latest.value.version(), nil
}

// change is a wish to replace old by next. The zero change only reads.
type change struct {
	old, next store.Version
	value     []byte
}

// propose runs the last two rounds, and returns the version that they made current and the acceptors that have it.
func (a consensus) propose(ctx context.Context, key string, views []view, c change) (v store.Version, _ []view, err error) {
	if views, v, err = a.prepare(ctx, key, views); err != nil {
		return none, nil, err
	}
	if v == c.old {
		v = c.next
	}
	value := c.value
	lacksValue := func(view view) bool { return v != none && view.value.Value != v.Value }
	if (v != c.next || c.next.Value == c.old.Value) && slices.ContainsFunc(views, lacksValue) {
		if value, err = a.fetch(ctx, key, views, v); err != nil {
			if views = slices.DeleteFunc(views, lacksValue); len(views) < a.majority() {
				return none, nil, err
			}
		}
	}
	if views, err = a.step(ctx, key, views, a.majority(), value, func(s acceptor) register.State { return s.accept(v) }); err != nil {
		return none, nil, err
	}
	if v == none {
		a.forget(ctx, key, views)
	}
	return v, views, nil
}

// forget removes a register whose tombstone is on every member. What it cannot finish is left to Repair.
func (a consensus) forget(ctx context.Context, key string, views []view) {
	if len(views) < len(a.members) {
		return
	}
	if views, err := a.step(ctx, key, views, len(a.members), nil, acceptor.forget); err == nil {
		inParallel(views, func(_ int, v view) error { return v.cells.Drop(ctx, key+keySuffix, v.value.State) })
	}
}

// fetch reads v's value from any acceptor that has it.
func (a consensus) fetch(ctx context.Context, key string, views []view, v store.Version) ([]byte, error) {
	failure := store.ErrDamaged
	if len(views) < len(a.members) {
		failure = errors.New("the value is damaged on the members that answer")
	}
	for _, view := range views {
		if view.value.Value != v.Value {
			continue
		}
		value, err := view.cells.Value(ctx, key+keySuffix, view.value.State)
		switch {
		case err == nil:
			return value, nil
		case errors.Is(err, store.ErrConflict):
			failure = errOutbid
		case !errors.Is(failure, errOutbid) && (!errors.Is(err, store.ErrDamaged) || errors.Is(err, errors.ErrUnsupported)):
			failure = err
		}
	}
	return nil, failure
}

// persist repeats a round that lost a race, after a random pause that grows with the time that a round takes.
func (a consensus) persist(ctx context.Context, round func(try int) error) (err error) {
	for try := range maxRounds {
		start := time.Now()
		if err = round(try); !errors.Is(err, errOutbid) {
			return err
		}
		longest := min((time.Since(start)+time.Millisecond)<<min(try+1, 7), a.patience())
		if err := sleep(ctx, rand.N(longest)); err != nil {
			return err
		}
	}
	return err
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}
