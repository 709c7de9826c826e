package array

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"io/fs"
	"math/bits"
	"math/rand/v2"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/store"
)

// rememberedFiles bounds the cache of files that are not where their names say.
const rememberedFiles = 16384

// ring returns all members, starting with the one that the name picks. Files that are numbered in a row are written at
// the same time, and a plain hash would often give them the same members. Steps of the golden ratio keep them apart.
func (a *roster) ring(name string) []*member {
	const golden = 0x9e3779b97f4a7c15
	dir, base := path.Split(name)
	number, err := strconv.ParseUint(strings.TrimSuffix(base, path.Ext(base)), 16, 64)
	if err != nil {
		dir, number = name, 0
	}
	h := fnv.New64a()
	_, _ = h.Write([]byte(dir)) // it never fails
	start, _ := bits.Mul64((h.Sum64()+number)*golden, uint64(len(a.members)))
	return slices.Concat(a.members[start:], a.members[:start])
}

// readOrder puts first the members that should have the file, with the least busy in front, and last those that are down.
func (a *Array) readOrder(name string, lacking []*member) []*member {
	var likely, unlikely, down []*member
	for _, m := range a.ring(name) {
		lacks := slices.Contains(lacking, m)
		switch {
		case m.trouble() != nil:
			down = append(down, m)
		case !lacks && len(likely)+len(down) < a.layout.replicas:
			likely = append(likely, m)
		default:
			unlikely = append(unlikely, m)
		}
	}
	rand.Shuffle(len(likely), func(i, j int) { likely[i], likely[j] = likely[j], likely[i] })
	for i := 1; i < len(likely); i++ {
		if likely[i].reading.Load() < likely[0].reading.Load() {
			likely[0], likely[i] = likely[i], likely[0]
		}
	}
	return slices.Concat(likely, unlikely, down)
}

// ReadAt implements [store.Files]. It calls a file missing or damaged only when every member has said so.
func (a *Array) ReadAt(ctx context.Context, name string, p []byte, off int64, good func([]byte) bool) error {
	a.watch()
	lacking, _ := a.lacking.Get(name)
	order := a.readOrder(name, lacking)
	var damaged, unheard error
	for i := 0; i < len(order); i++ {
		// A member that is slow is passed over, and gets its full time at the end.
		m, hurried := order[i], i < len(a.members)-1
		err := a.readFrom(ctx, m, hurried, name, p, off, good)
		switch {
		case err == nil || errors.Is(err, fs.ErrInvalid):
			return err
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, fs.ErrNotExist):
			if !slices.Contains(lacking, m) {
				lacking = append(slices.Clip(lacking), m)
				a.lacking.Add(name, lacking)
			}
		case errors.Is(err, store.ErrDamaged):
			damaged = err
		case errors.Is(err, errSlow) && hurried:
			order = append(order, m)
		default:
			unheard = err
		}
	}
	return cmp.Or(unheard, damaged, fmt.Errorf("read %s: %w", name, fs.ErrNotExist))
}

func (a *Array) readFrom(ctx context.Context, m *member, hurried bool, name string, p []byte, off int64, good func([]byte) bool) error {
	l := m.link.Load()
	if l == nil {
		return fmt.Errorf("read %s: %v: %w", name, m, errNotFound)
	}
	queued := m.reading.Add(int64(len(p)))
	defer m.reading.Add(-int64(len(p)))
	if hurried {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeoutCause(ctx, a.patience()+timeToMove(queued)/4, errSlow)
		defer cancel()
	}
	return l.ReadAt(ctx, name, p, off, good)
}
