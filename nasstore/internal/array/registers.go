package array

import (
	"context"
	"errors"
	"io/fs"
	"slices"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

// politeReads is how often a reader waits for a swap in flight to end, before it takes part and may outbid it.
const politeReads = 2

// current returns a register's version, and the acceptors that were heard.
func (a consensus) current(ctx context.Context, key string) (v store.Version, views []view, err error) {
	err = a.persist(ctx, func(try int) (err error) {
		if views, err = a.read(ctx, key); err != nil {
			return err
		}
		var ok bool
		if v, ok = a.agreed(views); ok {
			return nil
		} else if try < politeReads {
			return errOutbid
		}
		v, views, err = a.propose(ctx, key, views, change{})
		return err
	})
	return v, views, err
}

// apply makes a change if its old version is current, and returns the version that is current afterwards.
func (a consensus) apply(ctx context.Context, key string, c change) (v store.Version, _ error) {
	proposed := false
	err := a.persist(ctx, func(int) error {
		views, err := a.read(ctx, key)
		if err != nil {
			return err
		}
		var ok bool
		// A drop that was outbid goes on to the end, so that the register is forgotten.
		if v, ok = a.agreed(views); ok && v != c.old && (v != none || !proposed) {
			return nil
		}
		proposed = true
		v, _, err = a.propose(ctx, key, views, c)
		return err
	})
	return v, err
}

// settle brings every acceptor that can be reached up to date.
func (a consensus) settle(ctx context.Context, key string) (v store.Version, views []view, err error) {
	err = a.persist(ctx, func(int) (err error) {
		if views, err = a.read(ctx, key); err == nil {
			v, views, err = a.propose(ctx, key, views, change{})
		}
		return err
	})
	return v, views, err
}

// Load implements [store.Registers].
func (a *Array) Load(ctx context.Context, key string) (record store.Record, _ error) {
	err := a.registers.persist(ctx, func(int) error {
		record = store.Record{}
		v, views, err := a.registers.current(ctx, key)
		if err != nil {
			return err
		} else if v == none {
			return fs.ErrNotExist
		}
		value, err := a.registers.fetch(ctx, key, views, v)
		record = store.Record{Version: v, Value: value, Beat: mixBeats(views)}
		return err
	})
	if err != nil {
		return store.Record{Version: record.Version, Beat: record.Beat}, register.Describe("load", key, err)
	}
	return record, nil
}

// mixBeats changes when any member's beat does. To take the majority's would not do: the calls that a Touch leaves
// behind can land after the next one's.
func mixBeats(views []view) (mixed int64) {
	for _, v := range views {
		mixed += v.value.beat * int64(v.member.id|1)
	}
	return mixed
}

// Swap implements [store.Registers].
func (a *Array) Swap(ctx context.Context, key string, old, next store.Version, value []byte) error {
	if err := register.CheckSwap(old, next, value); err != nil {
		return register.Describe("swap", key, err)
	}
	// A member's call may outlast this one, and so may not use the caller's bytes.
	v, err := a.registers.apply(ctx, key, change{old, next, slices.Clone(value)})
	if errors.Is(err, store.ErrFull) {
		// The caller takes this for a refusal, so a member that had room must not be left holding next.
		var unsettled error
		if v, _, unsettled = a.registers.settle(ctx, key); unsettled == nil && v == next {
			err = nil
		} else if unsettled != nil && !errors.Is(unsettled, store.ErrFull) {
			err = unsettled
		}
	}
	if err == nil && v != next {
		err = store.ErrConflict
	}
	return register.Describe("swap", key, err)
}

// Drop implements [store.Registers].
func (a *Array) Drop(ctx context.Context, key string, v store.Version) error {
	after, err := a.registers.apply(ctx, key, change{old: v})
	if err == nil && after != none {
		err = store.ErrConflict
	}
	return register.Describe("drop", key, err)
}

// Holds implements [store.Registers]. It is one round, and ends as soon as a majority agrees.
func (a *Array) Holds(ctx context.Context, key string, v store.Version) error {
	return register.Describe("check", key, a.registers.confirm(ctx, key, v, func(context.Context, *link, acceptor) error { return nil }))
}

// Touch implements [store.Registers].
func (a *Array) Touch(ctx context.Context, key string, v store.Version) error {
	beat := a.clock.Beat()
	return register.Describe("touch", key, a.registers.confirm(ctx, key, v, func(ctx context.Context, l *link, s acceptor) error {
		return l.cells.Touch(ctx, key+keySuffix, s.State, beat)
	}))
}

// confirm fails unless v is current, and has a majority of the acceptors that hold v visited.
func (a consensus) confirm(ctx context.Context, key string, v store.Version, visit func(context.Context, *link, acceptor) error) error {
	verdict := func(views []view) (store.Version, bool) {
		return a.agreed(slices.DeleteFunc(slices.Clone(views), func(v view) bool { return v.err != nil }))
	}
	q := question[acceptor]{
		need:    a.majority(),
		settled: func(views []view) bool { _, ok := verdict(views); return ok },
		ask: func(ctx context.Context, l *link) (acceptor, error) {
			s, err := l.acceptor(ctx, key)
			if err == nil && v != none && s.version() == v {
				err = visit(ctx, l, s)
			}
			return s, err
		},
	}
	return a.persist(ctx, func(int) error {
		views, err := poll(ctx, a.roster, q)
		if err != nil {
			return err
		}
		current, visited := verdict(views)
		if !visited {
			if current, _, err = a.current(ctx, key); err != nil {
				return err
			}
		}
		if current != v || v == none {
			return store.ErrConflict
		} else if !visited {
			return errOutbid
		}
		return nil
	})
}

// RemoveIf implements [store.Registers]. Each member removes its replicas only while its own acceptor holds v, so a
// call that a swap overtakes reaches at most the minority that missed the swap.
func (a *Array) RemoveIf(ctx context.Context, key string, v store.Version, names []string) error {
	err := a.registers.persist(ctx, func(int) error {
		current, views, err := a.registers.current(ctx, key)
		lags := func(view view) bool { return view.value.version() != v }
		if err == nil && current == v && slices.ContainsFunc(views, lags) {
			current, views, err = a.registers.settle(ctx, key)
		}
		if err != nil {
			return err
		} else if current != v || v == none {
			return store.ErrConflict
		}
		return a.registers.removeUnder(ctx, key, views, names)
	})
	return register.Describe("remove files under", key, err)
}

func (a consensus) removeUnder(ctx context.Context, key string, views []view, names []string) error {
	var failures []error
	for _, err := range inParallel(views, func(_ int, v view) error {
		// Each member has only some of the files, and a look is cheaper than a rename that finds nothing.
		var held []string
		for _, name := range names {
			if _, err := v.Stat(ctx, name); err == nil {
				held = append(held, name+sumsSuffix, name)
			} else if !errors.Is(err, fs.ErrNotExist) {
				return err
			}
		}
		return v.cells.RemoveIf(ctx, key+keySuffix, v.value.State, held)
	}) {
		if errors.Is(err, store.ErrConflict) {
			return errOutbid
		} else if err != nil {
			failures = append(failures, err)
		}
	}
	if done := len(views) - len(failures); done < a.majority() {
		return shortfall(done, a.majority(), failures)
	}
	return nil
}

// Majority implements [store.Quorum].
func (a *Array) Majority() int { return a.majority() }
