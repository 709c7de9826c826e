package register

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/internal/store"
)

// maxRaces bounds how often a call starts again because another client got in between its steps.
const maxRaces = 32

var errBusy = errors.New("other clients keep changing the register")

// Over adds registers to a tree.
func Over(tree store.Tree) store.Store {
	return &registers{Tree: tree}
}

type registers struct {
	store.Tree
	filling sync.Map // the names of the trash directories that calls of RemoveIf are using

	mu   sync.Mutex
	beat int64 // the latest time given to Touch, in milliseconds
}

func describe(action, key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s register %s: %w", action, key, err)
}

// conflictIfGone interprets the outcome of a call on a version's directory.
func conflictIfGone(err error) error {
	if errors.Is(err, fs.ErrNotExist) {
		return store.ErrConflict
	}
	return err
}

// current returns a register's record without its value.
func (r *registers) current(ctx context.Context, key string) (store.Record, error) {
	entries, err := r.List(ctx, key)
	if err != nil {
		return store.Record{}, err
	}
	// A listing that races with a rename may show both names. They sort by number.
	for i := len(entries) - 1; i >= 0; i-- {
		if v, ok := parseVersion(entries[i].Name); ok {
			return store.Record{Version: v, Beat: entries[i].ModTime.UnixMilli()}, nil
		}
	}
	if len(entries) > 0 {
		return store.Record{}, fmt.Errorf("%w: %q is not a version", store.ErrDamaged, entries[0].Name)
	}
	return store.Record{}, fs.ErrNotExist
}

func (r *registers) Load(ctx context.Context, key string) (store.Record, error) {
	for range maxRaces {
		record, err := r.current(ctx, key)
		if err != nil {
			return store.Record{}, describe("load", key, err)
		}
		if record.Value, err = r.readValue(ctx, key, record.Version); err == nil {
			return record, nil
		}
		if errors.Is(err, store.ErrDamaged) {
			// A swap may have cleared the value away under the listing.
			if _, gone := r.Stat(ctx, versionDir(key, record.Version)); gone != nil {
				err = gone
			}
		}
		if !errors.Is(err, fs.ErrNotExist) {
			return store.Record{}, describe("load", key, err)
		}
	}
	return store.Record{}, describe("load", key, errBusy)
}

// CheckSwap refuses arguments that no Swap can take.
func CheckSwap(old, next store.Version, value []byte) error {
	switch {
	case next.Token == 0 || next.Token == old.Token || next.Value == 0 || next.Value != next.Token && next.Value != old.Value:
		return fmt.Errorf("%w: the new version does not follow from the old one", fs.ErrInvalid)
	case next.Value != old.Value && len(value) > store.MaxValue:
		return fmt.Errorf("%w: a value of %d bytes is over the limit of %d", fs.ErrInvalid, len(value), store.MaxValue)
	}
	return nil
}

func (r *registers) Swap(ctx context.Context, key string, old, next store.Version, value []byte) error {
	if err := CheckSwap(old, next, value); err != nil {
		return describe("swap", key, err)
	}
	if old == (store.Version{}) {
		return describe("create", key, r.create(ctx, key, next, value))
	}
	return describe("swap", key, r.replace(ctx, key, old, next, value))
}

func (r *registers) replace(ctx context.Context, key string, old, next store.Version, value []byte) (err error) {
	keep := next.Value == old.Value
	if !keep {
		err = r.writeValue(ctx, key, versionDir(key, old), old, next, value)
	}
	if err == nil {
		err = r.Rename(ctx, versionDir(key, old), versionDir(key, next))
	}
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		// Either someone else won, or an earlier try of this swap did. Touch does not take a deposed server's word.
		err = r.touch(ctx, key, next)
	}
	if err == nil && !keep {
		_ = r.tidy(ctx, key, next) // the next swap tries again
	}
	return err
}

// create builds the register beside its key and renames it into place. All tries of one creation share a directory,
// so that once one has succeeded, the late rename of another finds nothing to move.
func (r *registers) create(ctx context.Context, key string, next store.Version, value []byte) error {
	temp := temporaryDir(key, next, "new")
	err := r.writeValue(ctx, key, versionDir(temp, next), store.Version{}, next, value)
	if errors.Is(err, store.ErrFull) {
		_ = r.Prune(ctx, versionDir(temp, next))
		_ = r.Prune(ctx, temp)
		if r.touch(ctx, key, next) == nil {
			return nil
		}
	}
	if errors.Is(err, fs.ErrNotExist) {
		return fmt.Errorf("the directory of %s vanished: %s", path.Base(temp), err.Error())
	}
	if err != nil {
		return err
	}
	return r.install(ctx, key, temp, next)
}

func (r *registers) install(ctx context.Context, key, temp string, next store.Version) error {
	for range maxRaces {
		renamed := r.Rename(ctx, temp, key)
		if !errors.Is(renamed, fs.ErrExist) && !errors.Is(renamed, fs.ErrNotExist) {
			return renamed
		}
		_, err := r.current(ctx, key)
		switch {
		case err == nil:
			_ = r.Remove(ctx, temp) // else the sweep takes it
			return r.touch(ctx, key, next)
		case !errors.Is(err, fs.ErrNotExist):
			return err
		case errors.Is(renamed, fs.ErrNotExist):
			return errors.New("it was swept away while being made")
		}
		// A Drop has emptied the key and not yet pruned it.
		if err := r.Prune(ctx, key); err != nil {
			return err
		}
	}
	return errBusy
}

func (r *registers) Holds(ctx context.Context, key string, v store.Version) error {
	_, err := r.Stat(ctx, versionDir(key, v))
	return describe("check", key, conflictIfGone(err))
}

func (r *registers) Touch(ctx context.Context, key string, v store.Version) error {
	return describe("touch", key, r.touch(ctx, key, v))
}

func (r *registers) touch(ctx context.Context, key string, v store.Version) error {
	r.mu.Lock()
	r.beat = max(r.beat, time.Now().UnixMilli()) + 1
	beat := r.beat
	r.mu.Unlock()
	return conflictIfGone(r.SetModTime(ctx, versionDir(key, v), time.UnixMilli(beat)))
}

func (r *registers) Drop(ctx context.Context, key string, v store.Version) error {
	temp := temporaryDir(key, v, "old")
	err := r.Rename(ctx, versionDir(key, v), temp)
	if errors.Is(err, fs.ErrNotExist) || errors.Is(err, fs.ErrExist) {
		if _, err = r.current(ctx, key); err == nil {
			err = store.ErrConflict
		} else if errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err == nil {
		// A register that someone has made meanwhile is never empty, so Prune spares it.
		err = errors.Join(r.Prune(ctx, key), r.Remove(ctx, temp))
	}
	return describe("drop", key, err)
}
