package array

import (
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/register"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// A slow reader must not finish, after the register was dropped and forgotten, a swap that it found half done.
func TestAPausedReaderCannotReviveAForgottenRegister(t *testing.T) {
	for pauseAt, paused := 1, true; paused; pauseAt++ {
		bubble(t, func(r *rig, a *Array) {
			ctx := r.Context()
			r.lose(1)
			v := r.swap(a, "k", none, "old")
			r.restore(1)
			reader, dropper, steps := r.open(0, 1), r.open(0, 1, 2), 0
			paused = false
			r.wires[1][1].SetHook(func(memstore.Op) memstore.Fate {
				if steps++; steps == pauseAt {
					time.Sleep(time.Millisecond) // member 0 goes ahead
					paused = true
					must(r, dropper.Drop(ctx, "k", v))
				}
				return memstore.Succeed
			})
			_, _ = reader.Load(ctx, "k")
			if paused {
				_, err := r.open(1, 2).Load(ctx, "k")
				want(r, err, fs.ErrNotExist)
			}
		})
	}
}

// A member that lacks a register may have just forgotten it, so it must first get an empty state, and only then promise
// and accept. Unlike a reader, a writer brings its own value, and so can revive the register if the rule is broken.
func TestAnAbsentMemberHelpsNoPausedWriterToReviveARegister(t *testing.T) {
	for name, c := range map[string]struct {
		reached []int // by the writer
		full    bool  // member 1 has no room for an empty state until the pause, and so stays absent
	}{
		"NeededForAMajority":      {reached: []int{0, 1}},
		"NeededAndStillAbsent":    {reached: []int{0, 1}, full: true},
		"BesideAMajority":         {reached: []int{0, 1, 2}},
		"BesideOneAndStillAbsent": {reached: []int{0, 1, 2}, full: true},
	} {
		t.Run(name, func(t *testing.T) {
			drops := 0
			for pauseAt, paused := 1, true; paused; pauseAt++ {
				bubble(t, func(r *rig, a *Array) {
					var dropped bool
					if paused, dropped = dropUnderAWriter(r, a, c.reached, c.full, pauseAt); dropped {
						drops++
					}
				})
			}
			if drops == 0 {
				t.Fatal("no drop got ahead of the writer")
			}
		})
	}
}

// dropUnderAWriter drops a register that member 1 lacks, while a swap's nth call to that member is held up.
func dropUnderAWriter(r *rig, a *Array, reached []int, full bool, n int) (paused, dropped bool) {
	ctx := r.Context()
	r.lose(1)
	v := r.swap(a, "k", none, "old")
	r.restore(1)
	writer, dropper, calls := r.open(reached...), r.open(0, 1, 2), 0
	if full {
		r.filers[1].SetCapacity(0)
	}
	r.wires[1][1].SetHook(func(memstore.Op) memstore.Fate {
		if calls++; calls == n {
			time.Sleep(time.Millisecond) // the other members go ahead
			r.filers[1].SetCapacity(1 << 30)
			paused, dropped = true, dropper.Drop(ctx, "k", v) == nil
		}
		return memstore.Succeed
	})
	if err := writer.Swap(ctx, "k", v, v.Next(2), []byte("new")); dropped {
		if err == nil {
			r.Fatalf("with call %d held up, both a swap and a drop of one version succeeded", n)
		}
		_, err := r.open(1, 2).Load(ctx, "k")
		want(r, err, fs.ErrNotExist)
	}
	return paused, dropped
}

// Two rivals find a register absent. Whichever is held up at whichever call, it must not build on that stale sight.
func TestOnlyOneOfTwoRivalsMakesARegister(t *testing.T) {
	for pauseAt, paused := 1, true; paused; pauseAt++ {
		bubble(t, func(r *rig, _ *Array) {
			ctx, slowVersion, fastVersion := r.Context(), none.Next(1), none.Next(1)
			slow, fast, calls := r.open(0, 1), r.open(1, 2), 0
			var fastErr error
			paused = false
			r.wires[1][1].SetHook(func(memstore.Op) memstore.Fate {
				if calls++; calls == pauseAt {
					time.Sleep(time.Millisecond)
					paused, fastErr = true, fast.Swap(ctx, "k", none, fastVersion, []byte("fast"))
				}
				return memstore.Succeed
			})
			if err := slow.Swap(ctx, "k", none, slowVersion, []byte("slow")); paused && fastErr == nil {
				want(r, err, store.ErrConflict)
				storetest.WantRecord(r, r.open(0, 2), "k", fastVersion, []byte("fast"))
			} else {
				must(r, err)
				storetest.WantRecord(r, r.open(0, 2), "k", slowVersion, []byte("slow"))
			}
		})
	}
}

// Making a state is the one step that no earlier name fences, so it may say nothing, and never under the same name.
func TestAnAbsentMemberJoinsTheNextChangeThroughAnEmptyState(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		var made []string
		for _, room := range []int64{1 << 30, 1 << 30, 0} {
			r.lose(1)
			v := r.swap(a, "k", none, "old")
			r.restore(1)
			b := r.open(0, 1, 2)
			r.wires[1][len(r.wires[1])-1].SetHook(func(op memstore.Op) memstore.Fate {
				if op.Kind == memstore.OpCreate && strings.Contains(op.Name, register.TemporaryPrefix) {
					made = append(made, path.Base(path.Dir(op.Name)))
				}
				return memstore.Succeed
			})
			r.filers[1].SetCapacity(room)
			if v = r.swap(b, "k", v, "new"); room == 0 {
				break // it stays absent, and so may not be asked to accept
			}
			if s, err := b.members[1].link.Load().acceptor(r.Context(), "k"); err != nil || s.version() != v {
				r.Fatalf("the member has %+v, %v", s, err)
			}
			must(r, b.Drop(r.Context(), "k", v))
			r.wantNoRegister("k")
		}
		empty := regexp.MustCompile(`^v-0{16}(-[0-9a-f]{16}){2}$`)
		if len(made) != 3 || made[0] == made[1] || slices.ContainsFunc(made, func(name string) bool { return !empty.MatchString(name) }) {
			r.Fatalf("the states that were made are %q", made)
		}
	})
}

func (r *rig) wantNoRegister(key string) {
	r.Helper()
	for _, filer := range r.filers {
		_, err := filer.Client(0).Stat(r.Context(), dataDir+"/"+key+keySuffix)
		want(r, err, fs.ErrNotExist)
	}
}

// Ballots start again when a register is forgotten. What one member keeps of it must not outrank the next register.
func TestAHalfForgottenRegisterDoesNotOutrankTheNext(t *testing.T) {
	bubble(t, func(r *rig, a *Array) {
		ctx, v := r.Context(), r.swap(a, "k", none, "old")
		views, err := a.registers.read(ctx, "k")
		must(r, err)
		const fromAFastClock = 1 << 62
		_, err = a.registers.step(ctx, "k", views, len(views), nil, func(s acceptor) register.State { return s.promise(fromAFastClock) })
		must(r, err)
		r.wires[2][0].SetHook(func(op memstore.Op) memstore.Fate {
			if register.IsTemporary(op.To) {
				return memstore.Fail
			}
			return memstore.Succeed
		})
		must(r, a.Drop(ctx, "k", v))
		r.fileWith(2, keySuffix)
		v = r.swap(r.open(0, 1), "k", none, "new")
		storetest.WantRecord(r, r.open(1, 2), "k", v, []byte("new"))
	})
}
