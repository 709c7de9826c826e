package array

import (
	"io/fs"
	"sync/atomic"
	"testing"
	"testing/synctest"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/store/storetest"
)

func TestOpenRefusesWhatIsNotThisArray(t *testing.T) {
	bubble(t, func(r *rig, _ *Array) {
		other := newRig(r.T, 1, 5)
		other.open(0, 1)
		must(r, storetest.Put(r.Context(), other.filers[4].Client(0), ".hdfslun/f", nil))
		for i, c := range []struct {
			mounts []Mount
			opt    Options
			want   error
		}{
			{r.mounts(0, 1, 2), Options{Replicas: 3}, fs.ErrInvalid},
			{r.mounts(0, 1, 1), Options{}, fs.ErrInvalid},
			{r.mounts(0, 1, 2, 3), Options{Create: true}, fs.ErrInvalid},
			{append(r.mounts(0, 1), other.mounts(0)...), Options{}, fs.ErrInvalid},
			{other.mounts(2, 3), Options{}, fs.ErrNotExist},
			{other.mounts(2, 3), Options{Create: true, Replicas: 3}, fs.ErrInvalid},
			{other.mounts(2, 3, 3), Options{Create: true}, fs.ErrInvalid},
			{other.mounts(2, 4), Options{Create: true}, fs.ErrInvalid},
		} {
			r.Log("case", i)
			_, err := Open(r.Context(), c.mounts, c.opt)
			want(r, err, c.want)
		}
		_, err := Open(r.Context(), r.mounts(0, 3), Options{Create: true})
		wantUnwell(r, err)
		if len(r.filers[3].Files())+len(other.filers[2].Files())+len(other.filers[3].Files()) > 0 {
			r.Fatal("a refused open left something behind")
		}
	})
}

// dieAt kills all of a process's connections at its nth change, and returns whether that has happened.
func dieAt(n int64, mounts []Mount) (died func() bool) {
	var changes atomic.Int64
	for _, mount := range mounts {
		mount.Tree.(*memstore.Client).SetHook(func(op memstore.Op) memstore.Fate {
			if op.Kind.Changes() && changes.Add(1) >= n || changes.Load() >= n {
				return memstore.Die
			}
			return memstore.Succeed
		})
	}
	return func() bool { return changes.Load() >= n }
}

func TestAnInterruptedCreationIsFinishedByTheNext(t *testing.T) {
	for n, died := int64(1), true; died; n++ {
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, 1, 3)
			mounts := r.mounts(0, 1, 2)
			dead := dieAt(n, mounts)
			if a, err := Open(r.Context(), mounts, Options{Create: true}); err == nil {
				must(r, a.Close())
			}
			died = dead()
			a := r.open(2, 1, 0)
			r.repair(a)
			r.wantOnlyMarkers()
		})
	}
}

func errOf(_ []string, err error) error { return err }

func TestAddMember(t *testing.T) {
	bubble(t, func(r *rig, old *Array) {
		v := r.swap(old, "k", none, "one")
		r.fill(old, "old", 9)
		want(r, errOf(AddMember(r.Context(), r.mounts(0, 1), r.mounts(3)[0], Options{})), fs.ErrInvalid)
		want(r, errOf(AddMember(r.Context(), r.mounts(0, 1, 2), r.mounts(2)[0], Options{})), fs.ErrInvalid)
		must(r, errOf(AddMember(r.Context(), r.mounts(0, 1, 2), r.mounts(3)[0], Options{})))
		wantUnwell(r, old.Touch(r.Context(), "k", v), old.Swap(r.Context(), "k", v, v.Keep(2), nil))

		a := r.open(3, 2, 1, 0)
		before := len(r.filers[3].Files())
		if r.fill(a, "new", 9); len(r.filers[3].Files()) == before || a.Health(r.Context()).Degraded() {
			r.Fatal("the new member is not in use")
		}
		r.lose(0)
		r.wantFilled(a, "old", 9)
		r.wantFilled(a, "new", 9)
		storetest.WantRecord(r, a, "k", v, []byte("one"))
	})
}

func TestReplaceMemberWithACrashAtAnyStep(t *testing.T) {
	for n, died := int64(1), true; died; n++ {
		bubble(t, func(r *rig, old *Array) {
			ctx := r.Context()
			r.lose(1) // so that only member 0 and the one that dies know the register
			v := r.swap(old, "k", none, "one")
			r.fill(old, "f", 2)
			r.restore(1)
			mounts := r.mounts(0, 1, 3)
			dead := dieAt(n, mounts)
			_, err := ReplaceMember(ctx, mounts[:2], mounts[2], Options{})
			if died = dead(); died {
				if b, err := Open(ctx, r.mounts(1, 3), Options{}); err == nil {
					storetest.WantRecord(r, b, "k", v, []byte("one"))
					if _, err := b.Length(ctx, "f1"); err != nil {
						wantUnwell(r, err)
					}
					must(r, b.Close())
				}
				_, err = ReplaceMember(ctx, r.mounts(0, 1), r.mounts(3)[0], Options{})
			}
			must(r, err)
			a := r.open(1, 3)
			r.wantFilled(a, "f", 2)
			storetest.WantRecord(r, a, "k", v, []byte("one"))
			_, err = Open(ctx, r.mounts(1, 2, 3), Options{})
			want(r, err, fs.ErrInvalid)
		})
	}
}

func TestTwoMembersNeedBothButOneCanBeReplaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1, 3)
		a := r.open(0, 1)
		v := r.swap(a, "k", none, "one")
		r.fill(a, "f", 3)
		r.wipe(1)
		wantUnwell(r, a.Holds(r.Context(), "k", v))
		must(r, errOf(ReplaceMember(r.Context(), r.mounts(0, 1), r.mounts(1)[0], Options{})))
		b := r.open(0, 1)
		storetest.WantRecord(r, b, "k", v, []byte("one"))
		r.lose(0)
		r.wantFilled(b, "f", 3)
	})
}
