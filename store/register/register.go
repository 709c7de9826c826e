package register

import (
	"context"
	"errors"
	"fmt"
	"io/fs"

	"github.com/hdfslun/hdfslun/store"
)

// maxRaces bounds how often a call starts again because another client got in between its steps.
const maxRaces = 32

var errBusy = errors.New("other clients keep changing the register")

// Over adds registers to a tree.
func Over(tree store.Tree) store.Store {
	return &registers{Files: tree, cells: NewCells(tree)}
}

// registers are cells with no notes.
type registers struct {
	store.Files
	cells *Cells
}

// Describe says in an error, if there is one, what was being done to which register.
func Describe(action, key string, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%s register %s: %w", action, key, err)
}

func (r *registers) Load(ctx context.Context, key string) (store.Record, error) {
	for range maxRaces {
		v, beat, err := r.cells.Current(ctx, key)
		if err != nil {
			return store.Record{}, Describe("load", key, err)
		}
		value, err := r.cells.Value(ctx, key, v)
		if err == nil {
			return store.Record{Version: v.Version, Value: value, Beat: beat}, nil
		} else if !errors.Is(err, store.ErrConflict) {
			return store.Record{Version: v.Version, Beat: beat}, Describe("load", key, err)
		}
	}
	return store.Record{}, Describe("load", key, errBusy)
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
	err := CheckSwap(old, next, value)
	if err == nil {
		err = r.cells.Swap(ctx, key, State{Version: old}, State{Version: next}, value)
	}
	return Describe("swap", key, err)
}

func (r *registers) Holds(ctx context.Context, key string, v store.Version) error {
	_, err := r.cells.tree.Stat(ctx, versionDir(key, State{Version: v}))
	return Describe("check", key, conflictIfGone(err))
}

func (r *registers) Touch(ctx context.Context, key string, v store.Version) error {
	return Describe("touch", key, r.cells.Touch(ctx, key, State{Version: v}, r.cells.clock.Beat()))
}

func (r *registers) RemoveIf(ctx context.Context, key string, v store.Version, names []string) error {
	return Describe("remove files under", key, r.cells.RemoveIf(ctx, key, State{Version: v}, names))
}

func (r *registers) Drop(ctx context.Context, key string, v store.Version) error {
	return Describe("drop", key, r.cells.Drop(ctx, key, State{Version: v}))
}
