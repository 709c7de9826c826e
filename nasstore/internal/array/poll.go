package array

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"strings"
	"sync"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

// reply is one member's answer.
type reply[T any] struct {
	*link
	value T
	err   error
}

// question is something to ask of many members at once.
type question[T any] struct {
	ask func(context.Context, *link) (T, error)
	// need is how many answers are enough. The others then have a short time to come.
	need int
	// complete says that only members that have all their files count towards need.
	complete bool
	// settled, if not nil, says whether the answers so far make it needless to wait for more.
	settled func([]reply[T]) bool
}

// poll asks the members that are up, and the others too if those do not suffice. It returns the answers.
func poll[T any](ctx context.Context, a *roster, q question[T]) ([]reply[T], error) {
	a.watch()
	var first, reserve []*link
	var failures []error
	for _, m := range a.members {
		if l := m.link.Load(); l == nil {
			failures = append(failures, fmt.Errorf("%v: %w", m, errNotFound))
		} else if m.trouble() == nil {
			first = append(first, l)
		} else {
			reserve = append(reserve, l)
		}
	}
	return gather(ctx, a, q, first, reserve, failures)
}

// gather runs a poll. Calls that it does not wait for go on by themselves, for the array's patience at most.
func gather[T any](ctx context.Context, a *roster, q question[T], first, reserve []*link, failures []error) (answers []reply[T], _ error) {
	if err := ctx.Err(); err != nil {
		return nil, err
	}
	calls, cancel := context.WithCancelCause(a.life)
	replies, pending, heard := make(chan reply[T], len(a.members)), 0, 0
	launch := func(links []*link) {
		for _, l := range links {
			pending++
			go func() {
				value, err := q.ask(calls, l)
				replies <- reply[T]{l, value, err}
			}()
		}
	}
	launch(first)
	impatient := time.NewTimer(a.patience())
	defer impatient.Stop()
	for {
		if heard+pending < q.need {
			launch(reserve)
			reserve = nil
		}
		if pending == 0 {
			break
		}
		select {
		case r := <-replies:
			if pending--; !answered(r.err) {
				failures = append(failures, r.err)
				continue
			}
			answers = append(answers, r)
			if q.settled != nil && pending > 0 && q.settled(answers) {
				time.AfterFunc(a.patience(), func() { cancel(errSlow) })
				return answers, nil
			}
			if !q.complete || !r.filling.Load() {
				if heard++; heard == q.need {
					impatient.Reset(a.patience())
				}
			}
		case <-impatient.C:
			if heard >= q.need {
				cancel(errSlow)
			} else {
				launch(reserve)
				reserve = nil
			}
		case <-ctx.Done():
			cancel(nil)
			return nil, ctx.Err()
		}
	}
	cancel(nil)
	if heard < q.need {
		return answers, shortfall(heard, q.need, failures)
	}
	return answers, nil
}

// shortfall is the error when too few members did their part. No one member's verdict is the array's, so it keeps only
// their text, unless they refuse access or are full, which the user must put right.
func shortfall(got, need int, failures []error) error {
	texts := make([]string, len(failures))
	for i, err := range failures {
		texts[i] = err.Error()
	}
	err := fmt.Errorf("the array needs %d members for this and has %d (%s)", need, got, strings.Join(texts, "; "))
	for _, cause := range []error{store.ErrFull, fs.ErrPermission} {
		if errors.Is(errors.Join(failures...), cause) {
			return fmt.Errorf("%w: %w", cause, err)
		}
	}
	return err
}

// everywhere runs a call that has no result on the members that are up, and needs it to succeed on need of them.
func (a *roster) everywhere(ctx context.Context, need int, call func(context.Context, *link) error) error {
	answers, err := poll(ctx, a, question[struct{}]{need: need, ask: func(ctx context.Context, l *link) (struct{}, error) {
		return struct{}{}, call(ctx, l)
	}})
	for _, answer := range answers {
		err = errors.Join(err, answer.err)
	}
	return err
}

// inParallel calls f for each of items, and returns their errors in order.
func inParallel[T any](items []T, f func(i int, item T) error) []error {
	errs := make([]error, len(items))
	var wg sync.WaitGroup
	for i := 1; i < len(items); i++ {
		wg.Go(func() { errs[i] = f(i, items[i]) })
	}
	if len(items) > 0 {
		errs[0] = f(0, items[0])
	}
	wg.Wait()
	return errs
}
