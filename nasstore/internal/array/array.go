package array

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"slices"
	"sync/atomic"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

const (
	defaultTimeout  = 10 * time.Second
	defaultReplicas = 2
)

// Mount is a place where a member may be found.
type Mount struct {
	Path string // for messages
	Tree store.Tree
	// Marked returns a view of Tree that makes a change, or says that something is missing, only in a directory that
	// holds the named file, and otherwise fails with [ErrNoMarker]. The check and the call must be one step. If it is
	// nil the array looks for the marker itself, which is enough only for a tree that cannot be unmounted during a call.
	Marked func(marker string) store.Tree
}

func (m *Mount) marked(marker string) store.Tree {
	if m.Marked == nil {
		return m.Tree
	}
	return m.Marked(marker)
}

// Options configures an array. See the options of package nasstore.
type Options struct {
	Create   bool
	Replicas int
	Timeout  time.Duration
	Logger   *slog.Logger
}

// Array is a store on several members.
type Array struct {
	*roster
	registers consensus
	clock     register.Clock
	lacking   *lru.Cache[string, []*member] // by a file's name, the members that did not have it
}

// roster is who the members of an array are, and how each is doing.
type roster struct {
	layout  layout
	members []*member
	mounts  []*Mount
	timeout time.Duration
	log     *slog.Logger

	life      context.Context
	end       context.CancelFunc
	lastProbe atomic.Int64
}

// consensus agrees on the values of registers. All its state is on the members.
type consensus struct{ *roster }

var _ store.Store = (*Array)(nil)

// Open finds the members of an array among mounts, in any order. It needs a majority of them.
func Open(ctx context.Context, mounts []Mount, opt Options) (*Array, error) {
	a, problems, err := assemble(ctx, mounts, opt)
	if err != nil {
		return nil, err
	}
	if up := a.countUp(); up < a.majority() {
		_ = a.Close()
		return nil, shortfall(up, a.majority(), problems)
	}
	for _, problem := range problems {
		a.log.Warn("the array runs without a member", "error", problem)
	}
	return a, nil
}

// Close ends the calls that go on in the background.
func (a *Array) Close() error {
	a.end()
	return nil
}

func (a *roster) countUp() (up int) {
	for _, m := range a.members {
		if m.trouble() == nil {
			up++
		}
	}
	return up
}

// assemble returns the array with however many members it finds, and what is wrong with the other mounts.
func assemble(ctx context.Context, mounts []Mount, opt Options) (_ *Array, problems []error, _ error) {
	if len(mounts) == 0 || len(mounts) > maxMembers {
		return nil, nil, fmt.Errorf("%w: an array has 2 to %d directories, not %d", fs.ErrInvalid, maxMembers, len(mounts))
	}
	members := &roster{timeout: cmp.Or(opt.Timeout, defaultTimeout), log: cmp.Or(opt.Logger, slog.New(slog.DiscardHandler))}
	a := &Array{roster: members, registers: consensus{members}}
	for _, mount := range mounts {
		a.mounts = append(a.mounts, &mount)
	}
	surveys, errs, err := a.findLayout(ctx, opt)
	if err != nil {
		return nil, nil, err
	}
	for _, id := range a.layout.members {
		a.members = append(a.members, &member{id: id, problem: errNotFound})
	}
	for i, mount := range a.mounts {
		if errs[i] == nil {
			// A marker that does not fit is a mistake in the list of directories, which no waiting will cure.
			if errs[i] = a.admit(mount, surveys[i], true); errs[i] != nil && len(surveys[i].markers) > 0 {
				return nil, nil, fmt.Errorf("%w: %s: %w", fs.ErrInvalid, mount.Path, errs[i])
			}
		}
		if errs[i] != nil {
			problems = append(problems, fmt.Errorf("%s: %w", mount.Path, errs[i]))
		}
	}
	if len(mounts) > len(a.members) {
		return nil, nil, fmt.Errorf("%w: the array has %d members, and %d directories were named; 'hdfslun array add' adds one (%w)",
			fs.ErrInvalid, len(a.members), len(mounts), errors.New(errors.Join(problems...).Error()))
	}
	a.lacking, _ = lru.New[string, []*member](rememberedFiles) // it fails only for a size below one
	a.life, a.end = context.WithCancel(context.Background())
	return a, problems, nil
}

// surveyAll looks at every mount. Once most have answered, the others have a short time to follow.
func (a *roster) surveyAll(ctx context.Context) ([]survey, []error) {
	ctx, cancel := context.WithTimeout(ctx, a.timeout)
	defer cancel()
	var marked atomic.Int32
	surveys := make([]survey, len(a.mounts))
	return surveys, inParallel(a.mounts, func(i int, mount *Mount) (err error) {
		if surveys[i], err = mount.survey(ctx); err != nil && ctx.Err() != nil {
			return errSlow
		}
		if len(surveys[i].markers) > 0 && int(marked.Add(1)) == len(a.mounts)/2+1 {
			time.AfterFunc(a.patience(), cancel)
		}
		return err
	})
}

// findLayout takes the layout of the latest generation from the markers, after making them if it may.
func (a *roster) findLayout(ctx context.Context, opt Options) ([]survey, []error, error) {
	surveys, errs := a.surveyAll(ctx)
	if err := ctx.Err(); err != nil {
		return nil, nil, err
	}
	var damage error
	for i, s := range surveys {
		if s.damage != nil {
			damage = fmt.Errorf("the marker in %s: %w", a.mounts[i].Path, s.damage)
		} else if s.layout.generation > a.layout.generation {
			a.layout = s.layout
		}
	}
	switch {
	case a.layout.generation > 0 && opt.Replicas != 0 && opt.Replicas != a.layout.replicas:
		return nil, nil, fmt.Errorf("%w: the array was made with %d replicas, which cannot become %d", fs.ErrInvalid, a.layout.replicas, opt.Replicas)
	case a.layout.generation > 0:
		return surveys, errs, nil
	case damage != nil:
		return nil, nil, damage
	case slices.ContainsFunc(errs, func(err error) bool { return err != nil }):
		return nil, nil, fmt.Errorf("no array was found, and a new one needs all its directories: %w", errors.Join(errs...))
	case !opt.Create:
		return nil, nil, fmt.Errorf("none of the directories is a member of an array; are they mounted? (%w)", fs.ErrNotExist)
	}
	if err := a.create(ctx, surveys, cmp.Or(opt.Replicas, defaultReplicas)); err != nil {
		return nil, nil, fmt.Errorf("make an array: %w", err)
	}
	opt.Create = false
	return a.findLayout(ctx, opt)
}
