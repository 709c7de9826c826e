package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"path"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
)

const (
	parallelRepairs = 8
	// secondLook is how long a repair waits before it believes that what it saw is not another client at work.
	secondLook = 200 * time.Millisecond
	// maxLines bounds each list of a report.
	maxLines = 1000
)

// RepairOptions says how far a repair goes.
type RepairOptions struct {
	ReadData bool // read every replica, not only compare their lengths
	DryRun   bool // change nothing
}

// RepairReport is the outcome of a repair. Each list ends with "..." if it is cut short.
type RepairReport struct {
	Files     int      `json:"files"`
	Registers int      `json:"registers"`
	Repaired  []string `json:"repaired"` // what was put right, or in a dry run would be
	Problems  []string `json:"problems"` // what could not be
}

type repair struct {
	*Array
	opt           RepairOptions
	registersOnly bool

	mu     sync.Mutex
	report RepairReport
}

// Repair restores missing and damaged replicas, brings stale members up to date, and clears away what crashes left.
// Other clients may use the array meanwhile. It cannot tell an orphan from any other file.
func (a *Array) Repair(ctx context.Context, opt RepairOptions) (RepairReport, error) {
	r := &repair{Array: a, opt: opt}
	r.markers(ctx)
	if err := r.directory(ctx, ""); err != nil {
		return r.report, fmt.Errorf("repair the array: %w", err)
	}
	for _, m := range a.members {
		if err := m.trouble(); err != nil {
			r.note(&r.report.Problems, "%v is missing: %v", m, err)
		}
	}
	for _, m := range a.members {
		if l := m.link.Load(); l != nil && l.filling.Load() && len(r.report.Problems) == 0 {
			r.fix(m.String()+": a new member that may lack replicas", func() error {
				return l.call(ctx, 0, func(ctx context.Context) error { return l.tree.Remove(ctx, fillingFlag) })
			})
			l.filling.Store(opt.DryRun)
		}
	}
	slices.Sort(r.report.Repaired)
	slices.Sort(r.report.Problems)
	for _, list := range []*[]string{&r.report.Repaired, &r.report.Problems} {
		if len(*list) > maxLines {
			(*list)[maxLines] = "..."
		}
	}
	return r.report, ctx.Err()
}

func (r *repair) note(list *[]string, format string, args ...any) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if len(*list) <= maxLines {
		*list = append(*list, fmt.Sprintf(format, args...))
	}
}

// fix puts a fault right, unless this is a dry run, and reports it.
func (r *repair) fix(fault string, cure func() error) {
	if !r.opt.DryRun {
		if err := cure(); err != nil {
			r.note(&r.report.Problems, "%s: %v", fault, err)
			return
		}
	}
	r.note(&r.report.Repaired, "%s", fault)
}

func (r *repair) markers(ctx context.Context) {
	surveys, errs := r.rediscover(ctx, true)
	rewritten := false
	for i, s := range surveys {
		if errs[i] == nil && (s.damage != nil || s.markers[0].generation < r.layout.generation || len(s.markers)+len(s.scraps) > 1) {
			r.fix(r.mounts[i].Path+": the marker is damaged or out of date", func() error {
				ctx, cancel := context.WithTimeout(ctx, r.timeout)
				defer cancel()
				rewritten = true
				return r.mounts[i].mark(ctx, r.layout, s.markers[0].member, s)
			})
		}
	}
	if rewritten {
		r.rediscover(ctx, true)
	}
}

func (r *repair) directory(ctx context.Context, dir string) error {
	all, err := r.listAll(ctx, dir)
	if errors.Is(err, fs.ErrNotExist) {
		return nil
	} else if err != nil {
		return err
	}
	var work errgroup.Group
	work.SetLimit(parallelRepairs)
	var subdirs []string
	pause := sync.OnceFunc(func() { _ = sleep(ctx, secondLook) })
	for _, base := range slices.Sorted(maps.Keys(all)) {
		name := path.Join(dir, base)
		file, isSums := strings.CutSuffix(base, sumsSuffix)
		switch {
		case register.IsTemporary(name):
			r.discard(ctx, name, all[base])
		case strings.HasSuffix(name, keySuffix):
			r.report.Registers++
			work.Go(func() error { r.register(ctx, strings.TrimSuffix(name, keySuffix)); return nil })
		case all[base][0].value.IsDir:
			subdirs = append(subdirs, name)
		case r.registersOnly:
		case isSums && all[file] == nil:
			r.discard(ctx, name, all[base])
		case !isSums:
			r.report.Files++
			suspect := !r.looksWhole(all[base], all[base+sumsSuffix])
			if suspect {
				pause()
			}
			if suspect || r.opt.ReadData {
				work.Go(func() error { r.file(ctx, name); return nil })
			}
		}
	}
	_ = work.Wait() // each task reports for itself
	for _, subdir := range subdirs {
		if err := r.directory(ctx, subdir); err != nil {
			return err
		}
	}
	if !r.opt.DryRun && !r.registersOnly {
		// A stale member may bring back directories that the others have pruned.
		return r.Prune(ctx, dir)
	}
	return ctx.Err()
}

// discard removes a leftover. That is harmless at any time, so it is no fault for a dry run to report.
func (r *repair) discard(ctx context.Context, name string, copies []reply[store.Entry]) {
	if !r.opt.DryRun {
		r.fix(name+": left by unfinished work", func() error {
			return errors.Join(inParallel(copies, func(_ int, c reply[store.Entry]) error { return c.Remove(ctx, name) })...)
		})
	}
}

func (r *repair) register(ctx context.Context, key string) {
	fault, err := r.diagnose(ctx, key)
	if err == nil && fault != "" {
		if err = sleep(ctx, secondLook); err == nil {
			fault, err = r.diagnose(ctx, key)
		}
	}
	if err != nil {
		r.note(&r.report.Problems, "register %s: %v", key, err)
	} else if fault != "" {
		r.fix("register "+key+": "+fault, func() error { return r.restoreRegister(ctx, key) })
	}
}

// diagnose says what is wrong with a register, if anything.
func (r *repair) diagnose(ctx context.Context, key string) (fault string, _ error) {
	views, err := r.registers.read(ctx, key)
	if err != nil {
		return "", err
	} else if len(views) < r.countUp() {
		return "", errors.New("its state on a member cannot be read; remove its directory from that member")
	}
	s, unanimous := sameBallot(len(views), views)
	switch {
	case !unanimous:
		return "members disagree", nil
	case s.version() == none && len(views) == len(r.members) && slices.ContainsFunc(views, func(v view) bool { return !v.value.absent() }):
		return "dropped, and not yet forgotten", nil
	case s.version() == none:
		for _, v := range views {
			if !r.opt.DryRun {
				err = errors.Join(err, v.Prune(ctx, key+keySuffix))
			}
		}
		return "", err
	}
	for _, v := range views {
		if err := v.cells.Verify(ctx, key+keySuffix, v.value.State); errors.Is(err, store.ErrDamaged) {
			return "damaged on " + v.mount.Path, nil
		} else if err != nil && !errors.Is(err, store.ErrConflict) {
			return "", err
		}
	}
	return "", nil
}

func (r *repair) restoreRegister(ctx context.Context, key string) error {
	return r.registers.persist(ctx, func(int) error {
		v, views, err := r.registers.settle(ctx, key)
		if err == nil && len(views) < r.countUp() {
			return fmt.Errorf("a member has no room for it, or %w", errOutbid)
		} else if err != nil || v == none {
			return err
		}
		value, err := r.registers.fetch(ctx, key, views, v)
		for i := 0; i < len(views) && err == nil; i++ {
			cells, state := views[i].cells, views[i].value.State
			if err = cells.Verify(ctx, key+keySuffix, state); errors.Is(err, store.ErrDamaged) {
				err = cells.Rewrite(ctx, key+keySuffix, state, value)
			}
		}
		if errors.Is(err, store.ErrConflict) {
			return errOutbid
		}
		return err
	})
}
