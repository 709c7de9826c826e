package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
)

// create marks all mounts twice: as drafts, which another try may replace, and then for good. An array exists from the
// first final marker on, and by then every member has at least its draft.
func (a *roster) create(ctx context.Context, surveys []survey, replicas int) error {
	if len(a.mounts) < 2 || replicas < 1 || replicas > len(a.mounts) {
		return fmt.Errorf("%w: %d directories cannot be an array with %d replicas", fs.ErrInvalid, len(a.mounts), replicas)
	}
	l := layout{array: rand.Uint64(), replicas: replicas}
	for i, mount := range a.mounts {
		if surveys[i].occupied {
			return fmt.Errorf("%w: %s already holds a store", fs.ErrInvalid, mount.Path)
		}
		l.members = append(l.members, rand.Uint64())
	}
	markAll := func() error {
		ctx, cancel := context.WithTimeout(ctx, a.timeout)
		defer cancel()
		return errors.Join(inParallel(a.mounts, func(i int, m *Mount) error { return m.mark(ctx, l, l.members[i], surveys[i]) })...)
	}
	if err := markAll(); err != nil {
		return err
	}
	surveys, errs := a.surveyAll(ctx)
	if err := errors.Join(errs...); err != nil {
		return err
	}
	for i, s := range surveys {
		if len(s.markers) != 1 || s.markers[0].array != l.array {
			for j, mount := range a.mounts {
				for _, draft := range surveys[j].markers {
					if draft.array == l.array {
						_ = mount.Tree.Remove(ctx, draft.String()) // else the next try does
					}
				}
			}
			return fmt.Errorf("%w: %s is named twice, or someone else is making an array of it", fs.ErrInvalid, a.mounts[i].Path)
		}
	}
	l.generation = 1
	return markAll()
}

// AddMember makes fresh a further member of the array on mounts, which must all be there. Files stay where they are.
func AddMember(ctx context.Context, mounts []Mount, fresh Mount, opt Options) (paths []string, _ error) {
	return changeMembers(ctx, mounts, fresh, opt, false)
}

// ReplaceMember makes fresh a member in place of the only one that is not on mounts, and restores its replicas.
func ReplaceMember(ctx context.Context, mounts []Mount, fresh Mount, opt Options) (paths []string, _ error) {
	return changeMembers(ctx, mounts, fresh, opt, true)
}

// changeMembers can be run again after it was interrupted. Other clients stop working when their markers go.
func changeMembers(ctx context.Context, mounts []Mount, fresh Mount, opt Options, replace bool) (paths []string, _ error) {
	opt.Create = false
	a, _, err := assemble(ctx, mounts, opt)
	if err != nil {
		return nil, err
	}
	defer a.Close()
	bounded, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	s, err := fresh.survey(bounded)
	resuming := len(s.markers) > 0 && s.markers[0].array == a.layout.array && s.filling
	switch {
	case err != nil:
		return nil, err
	case !resuming && (len(s.markers) > 0 || s.occupied):
		return nil, fmt.Errorf("%w: %s already holds a store or a member; a new member needs an empty directory", fs.ErrInvalid, fresh.Path)
	case !resuming:
		if err := a.enrol(ctx, &fresh, replace); err != nil {
			return nil, err
		}
	}
	var all []Mount
	for _, mount := range a.mounts {
		if a.memberAt(mount) != nil && mount.Path != fresh.Path {
			all, paths = append(all, *mount), append(paths, mount.Path)
		}
	}
	changed, err := Open(ctx, append(all, fresh), opt)
	if err != nil {
		return nil, err
	}
	defer changed.Close()
	report, err := changed.Repair(ctx, RepairOptions{})
	if err == nil && len(report.Problems) > 0 {
		err = fmt.Errorf("the array needs attention: %s", strings.Join(report.Problems, "; "))
	}
	return append(paths, fresh.Path), err
}

// enrol gives fresh a marker of the next generation. Repair then rewrites the others'.
func (a *Array) enrol(ctx context.Context, fresh *Mount, replace bool) error {
	next, id := a.layout, rand.Uint64()
	next.generation++
	switch missing := len(a.members) - a.countUp(); {
	case replace && missing == 1:
		next.members = slices.Clone(next.members)
		next.members[slices.IndexFunc(a.members, func(m *member) bool { return m.trouble() != nil })] = id
	case replace:
		return fmt.Errorf("%w: name all members but the one to replace; %d of %d are missing", fs.ErrInvalid, missing, len(a.members))
	case missing > 0:
		return fmt.Errorf("%w: %d of the %d members are missing; mount or replace them first", fs.ErrInvalid, missing, len(a.members))
	case len(a.members) == maxMembers:
		return fmt.Errorf("%w: an array has at most %d members", fs.ErrInvalid, maxMembers)
	default:
		next.members = append(slices.Clip(next.members), id)
	}
	// The new member votes with no memory, so all the others must first know every register. In an array of two, they do.
	if len(a.members) > 2 {
		r := &repair{Array: a, registersOnly: true}
		if err := r.directory(ctx, ""); err != nil {
			return err
		} else if len(r.report.Problems) > 0 {
			return fmt.Errorf("the members were not changed: %s", strings.Join(r.report.Problems, "; "))
		}
	}
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	if err := put(ctx, fresh.Tree, fillingFlag, nil); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	return fresh.mark(ctx, next, id, survey{filling: true})
}
