package register

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

// State is what the name of a cell's directory says. Its Token is fresh with each swap, and its Value names the value.
type State struct {
	store.Version
	Note [3]uint64 // for the caller's own use
}

// Cells are registers whose states carry a note, and which can be read without their values.
type Cells struct {
	tree    store.Tree
	filling sync.Map // the names of the trash directories that calls of RemoveIf are using
	clock   Clock
}

// NewCells returns the cells of a tree.
func NewCells(tree store.Tree) *Cells { return &Cells{tree: tree} }

// Clock gives out times for Touch: near the present, and never the same twice.
type Clock struct {
	mu   sync.Mutex
	last int64
}

// Beat returns the next time, in milliseconds.
func (c *Clock) Beat() int64 {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.last = max(c.last, time.Now().UnixMilli()) + 1
	return c.last
}

// conflictIfGone interprets the outcome of a call on a version's directory.
func conflictIfGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return store.ErrConflict
	}
	return err
}

// Current returns a cell's state and beat, or fs.ErrNotExist.
func (c *Cells) Current(ctx context.Context, key string) (v State, beat int64, _ error) {
	entries, err := c.tree.List(ctx, key)
	if err != nil {
		return State{}, 0, err
	}
	// A listing that races with a rename may show both names. They sort by number.
	for i := len(entries) - 1; i >= 0; i-- {
		if v, ok := parseState(entries[i].Name); ok {
			return v, entries[i].ModTime.UnixMilli(), nil
		}
	}
	if len(entries) > 0 {
		return State{}, 0, fmt.Errorf("%w: %q is not a version", store.ErrDamaged, entries[0].Name)
	}
	return State{}, 0, fs.ErrNotExist
}

// Swap is as in [store.Registers]. The value is written if the two states name different ones.
func (c *Cells) Swap(ctx context.Context, key string, old, next State, value []byte) error {
	if old == (State{}) {
		return c.create(ctx, key, next, value)
	}
	return c.replace(ctx, key, old, next, value)
}

func (c *Cells) replace(ctx context.Context, key string, old, next State, value []byte) (err error) {
	keep := next.Value == old.Value
	if !keep {
		err = c.writeValue(ctx, key, versionDir(key, old), old, next, value)
	}
	if err == nil {
		err = c.tree.Rename(ctx, versionDir(key, old), versionDir(key, next))
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		// Either someone else won, or an earlier try of this swap did. Touch does not take a deposed server's word.
		err = c.Touch(ctx, key, next, c.clock.Beat())
	}
	if err == nil && !keep {
		_ = c.tidy(ctx, key, next) // the next swap tries again
	}
	return err
}

// create builds the register beside its key and renames it into place. All tries of one creation share a directory,
// so that once one has succeeded, the late rename of another finds nothing to move.
func (c *Cells) create(ctx context.Context, key string, next State, value []byte) error {
	temp := temporaryDir(key, next, "new")
	err := c.writeValue(ctx, key, versionDir(temp, next), State{}, next, value)
	if errors.Is(err, store.ErrFull) {
		_ = c.tree.Prune(ctx, versionDir(temp, next))
		_ = c.tree.Prune(ctx, temp)
		if c.Touch(ctx, key, next, c.clock.Beat()) == nil {
			return nil
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the directory of %s vanished: %s", path.Base(temp), err.Error())
	}
	if err != nil {
		return err
	}
	return c.install(ctx, key, temp, next)
}

func (c *Cells) install(ctx context.Context, key, temp string, next State) error {
	for range maxRaces {
		renamed := c.tree.Rename(ctx, temp, key)
		if !errors.Is(renamed, fs.ErrExist) && !errors.Is(renamed, fs.ErrNotExist) {
			return renamed
		}
		_, _, err := c.Current(ctx, key)
		switch {
		case err == nil:
			_ = c.tree.Remove(ctx, temp) // else the sweep takes it
			return c.Touch(ctx, key, next, c.clock.Beat())
		case !errors.Is(err, fs.ErrNotExist):
			return err
		case errors.Is(renamed, fs.ErrNotExist):
			return errors.New("it was swept away while being made")
		}
		// A Drop has emptied the key and not yet pruned it.
		if err := c.tree.Prune(ctx, key); err != nil {
			return err
		}
	}
	return errBusy
}

// Touch sets the beat of a cell if it is in state v, or fails with [store.ErrConflict].
func (c *Cells) Touch(ctx context.Context, key string, v State, beat int64) error {
	return conflictIfGone(c.tree.SetModTime(ctx, versionDir(key, v), time.UnixMilli(beat)))
}

// Drop is as in [store.Registers].
func (c *Cells) Drop(ctx context.Context, key string, v State) error {
	temp := temporaryDir(key, v, "old")
	err := c.tree.Rename(ctx, versionDir(key, v), temp)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		if _, _, err = c.Current(ctx, key); err == nil {
			err = store.ErrConflict
		} else if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err == nil {
		// A register that someone has made meanwhile is never empty, so Prune spares it.
		err = errors.Join(c.tree.Prune(ctx, key), c.tree.Remove(ctx, temp))
	}
	return err
}
