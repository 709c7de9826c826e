package budget

import (
	"context"
	"errors"
	"io/fs"
	"maps"
	"math/rand/v2"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"time"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/wait"
	"github.com/hdfslun/hdfslun/store"
)

// The reserve is real files of noise. The main one is enough for one gateway, and its absence tells the others that
// the store is full. Each further gateway adds a part. The last one is kept for work that frees room, in case another
// tenant has taken what the others gave up. A gateway claims its share by an empty file.
const (
	partPrefix  = format.ReserveName + "-"
	lastName    = format.ReserveName + ".last"
	claimPrefix = format.Top + "/gateway-"

	// claimLife is how long a claim counts. Its gateway renews it halfway.
	claimLife = 20 * time.Minute
	maxParts  = 1000
)

func claimName(seat string) string { return claimPrefix + url.PathEscape(seat) }

// Owns reports whether a name in the store belongs to the reserve.
func Owns(name string) bool {
	return strings.HasPrefix(name, format.ReserveName) || strings.HasPrefix(name, claimPrefix)
}

type reserve struct {
	store     store.Store
	base      int64
	chunkSize atomic.Int64 // the largest of the open LUNs: the reserve has room to merge one
}

// plan is the sizes that the reserve's files should have.
type plan struct {
	main, last  int64
	parts, part int64 // all parts together, and the most in one
}

func (p plan) size() int64 { return p.main + p.parts }

// plan gives the reserve no more than a quarter of a tiny store.
func (r *reserve) plan(gateways, total int64) plan {
	main := min(r.base+r.chunkSize.Load(), total/4)
	return plan{main: main, last: main / 8, parts: min(min(gateways-1, maxParts)*r.base, total/4-main), part: r.base}
}

// listing is the files at the top of the store, by their full names.
type listing map[string]store.Entry

func (r *reserve) look(ctx context.Context) (listing, error) {
	entries, err := r.store.List(ctx, format.Top)
	found := listing{}
	for _, e := range entries {
		found[path.Join(format.Top, e.Name)] = e
	}
	return found, unlessVanished(err)
}

// unlessVanished makes a missing name a passing fault: the store may be moved aside, or another gateway at work.
func unlessVanished(err error) error {
	if fault.IsLoss(err) {
		return errors.New(err.Error())
	}
	return err
}

// renewClaims keeps this gateway's claim, removes those that have lapsed, and counts the gateways. What fails is tried
// again at the next look.
func (r *reserve) renewClaims(ctx context.Context, found listing, seat string, claim bool) (gateways int64) {
	own, held := claimName(seat), false
	for name, e := range found {
		switch age := time.Since(e.ModTime); {
		case !strings.HasPrefix(name, claimPrefix):
		case age > claimLife || name == own && (!claim || age > claimLife/2):
			_ = r.store.Remove(ctx, name)
		case name == own:
			held = true
		default:
			gateways++
		}
	}
	if claim && !held {
		_ = store.WriteFile(ctx, r.store, own, nil, false)
	}
	if claim {
		gateways++
	}
	return max(gateways, 1)
}

// spend deletes all of the reserve but its last file, and reports whether there was any.
func (r *reserve) spend(ctx context.Context) (spent bool, err error) {
	found, err := r.look(ctx)
	for _, name := range slices.Sorted(maps.Keys(found)) { // the main file comes first, so that others stop in time
		if name == format.ReserveName || strings.HasPrefix(name, partPrefix) {
			spent, err = true, errors.Join(err, r.store.Remove(ctx, name))
		}
	}
	return spent, err
}

// restore makes the files that are missing, and returns the reserve's size without the last. A reserve that was spent
// comes back whole or not at all, since other gateways may still be draining into its room.
func (r *reserve) restore(ctx context.Context, found listing, p plan, free int64) (size int64, made bool, err error) {
	type file struct {
		name string
		size int64
	}
	wanted := []file{{lastName, p.last}}
	for left := p.parts; left > p.part/16; left -= p.part {
		wanted = append(wanted, file{partPrefix + strconv.Itoa(len(wanted)), min(left, p.part)})
	}
	wanted = append(wanted, file{format.ReserveName, p.main})

	var missing []file
	var need int64
	for _, f := range wanted {
		there, err := r.find(ctx, found, f.name, f.size)
		if err != nil {
			return 0, false, err
		}
		if delete(found, f.name); !there {
			missing, need = append(missing, f), need+f.size
		} else if f.name != lastName {
			size += f.size
		}
	}
	for name := range found {
		if strings.HasPrefix(name, partPrefix) { // its gateway has left
			_ = r.store.Remove(ctx, name)
		}
	}
	spent := len(missing) > 0 && missing[len(missing)-1].name == format.ReserveName
	if free < need+need/3 { // with less, the store would be full again at once
		if spent {
			err = store.ErrFull
		}
		return size, false, err
	}
	for _, f := range missing {
		if err := r.write(ctx, f.name, f.size); err != nil && (spent || !errors.Is(err, store.ErrFull)) {
			return size, true, err
		} else if err == nil && f.name != lastName {
			size += f.size
		}
	}
	return size, len(missing) > 0, nil
}

// find reports whether a file is there, or on its way from another gateway. It removes half of one.
func (r *reserve) find(ctx context.Context, found listing, name string, size int64) (bool, error) {
	if e, ok := found[name]; !ok || e.Size >= size*7/8 {
		return ok, nil
	}
	for before := int64(-1); ; {
		have, err := r.store.Length(ctx, name)
		switch {
		case errors.Is(err, fs.ErrNotExist):
			return false, nil
		case err != nil && !fault.IsLoss(err):
			return false, err
		case have >= size*7/8 || before >= 0 && have != before:
			return true, nil
		case before >= 0:
			if err := r.store.Remove(ctx, name); err != nil {
				return false, err
			}
			return false, errRemoved
		}
		if before = have; wait.Sleep(ctx, time.Second) != nil {
			return false, context.Cause(ctx)
		}
	}
}

var errRemoved = errors.New("a file of the reserve was too short, and is made again")

func (r *reserve) write(ctx context.Context, name string, size int64) error {
	w, err := r.store.Create(ctx, name, store.CreateOptions{MaxSize: size})
	if errors.Is(err, fs.ErrExist) { // another gateway is making it
		return nil
	} else if err != nil {
		return unlessVanished(err)
	}
	defer w.Abort()
	noise := make([]byte, min(size, 1<<20)) // zeros would take no room on a filer that compresses
	source := rand.NewChaCha8([32]byte{})
	for left := size; left > 0 && err == nil; left -= int64(len(noise)) {
		_, _ = source.Read(noise)
		err = w.Write(ctx, noise[:min(left, int64(len(noise)))])
	}
	if err == nil {
		err = w.Close(ctx)
	}
	if err != nil && !fault.IsLoss(err) { // a file that vanished has been replaced by another gateway's
		return errors.Join(err, r.store.Remove(ctx, name))
	}
	return unlessVanished(err)
}
