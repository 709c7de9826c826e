package nasstore

import (
	"context"
	"io/fs"
	"os"
	"time"

	"github.com/hdfslun/hdfslun/nasstore/internal/array"
	"github.com/hdfslun/hdfslun/store"
)

// memberTimeout is only a backstop: the array sets each call's deadline.
const memberTimeout = 24 * time.Hour

type (
	// Array is a store on several directories. Besides a store's methods it has Health, Repair and Close.
	Array = array.Array
	// Health is the state of an array.
	Health = array.Health
	// MemberHealth is the state of one member.
	MemberHealth = array.MemberHealth
	// RepairOptions says how far a repair goes.
	RepairOptions = array.RepairOptions
	// RepairReport is the outcome of a repair.
	RepairReport = array.RepairReport
)

// OpenArray opens the array whose members are at paths, in any order. A majority of them must be there; the others are
// put to use when they appear. If none is a member and opt.Create is not set, the error is fs.ErrNotExist.
func OpenArray(ctx context.Context, paths []string, opt Options) (*Array, error) {
	mounts, err := arrayMounts(paths...)
	if err != nil {
		return nil, err
	}
	return array.Open(ctx, mounts, array.Options(opt))
}

// AddMember makes the empty directory newPath a further member of the array at paths. Other clients of the array stop
// working until they are started again. If it is interrupted, it can be run again. It returns the members' paths once
// the change is made, even if the repair that follows fails.
func AddMember(ctx context.Context, paths []string, newPath string, opt Options) (members []string, _ error) {
	return changeMembers(ctx, paths, newPath, opt, array.AddMember)
}

// ReplaceMember is like [AddMember], but newPath takes the place of the one member that is not at paths, and replicas
// are restored before it returns.
func ReplaceMember(ctx context.Context, paths []string, newPath string, opt Options) (members []string, _ error) {
	return changeMembers(ctx, paths, newPath, opt, array.ReplaceMember)
}

func changeMembers(ctx context.Context, paths []string, newPath string, opt Options,
	change func(context.Context, []array.Mount, array.Mount, array.Options) ([]string, error),
) ([]string, error) {
	mounts, err := arrayMounts(append([]string{newPath}, paths...)...)
	if err != nil {
		return nil, err
	}
	return change(ctx, mounts[1:], mounts[0], array.Options(opt))
}

func arrayMounts(paths ...string) (mounts []array.Mount, _ error) {
	for _, path := range paths {
		m, err := newMount(path, memberTimeout, len(paths))
		if err != nil {
			return nil, err
		}
		mounts = append(mounts, array.Mount{Path: m.root, Tree: m, Marked: m.marked})
	}
	return mounts, nil
}

// marked returns a view of the mount that is bound to the directory with this file in it.
func (m *mount) marked(marker string) store.Tree {
	view := *m
	view.guard = guard{missing: array.ErrNoMarker, check: func(root directory) error {
		if err := root.refresh("."); err != nil {
			return err
		}
		_, err := root.freshStat(marker)
		if isMissing(err) {
			return array.ErrNoMarker
		}
		return err
	}}
	return &view
}

func isMember(dir string) bool {
	markers, _ := fs.Glob(os.DirFS(dir), array.MarkerPrefix+"*") // it fails only for a bad pattern
	return len(markers) > 0
}
