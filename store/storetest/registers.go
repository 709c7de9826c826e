package storetest

import (
	"errors"
	"fmt"
	"io/fs"
	"strconv"
	"sync/atomic"
	"testing"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/store"
)

const key = "keys/k"

var none store.Version

// Store runs the suite for a store. For each test, fresh makes an empty one; each call of connect is a client of it.
func Store(t *testing.T, fresh func(t *testing.T) (connect func() store.Store)) {
	run(t, fresh, []testCase[store.Store]{
		{"SwapReplacesOnlyTheCurrentVersion", swapReplacesCurrent},
		{"ValuesOfAnySize", valuesOfAnySize},
		{"AReplacedHolderCanDoNothing", replacedHolder},
		{"AReplacedHoldersFirstCallHarmsNothing", replacedHoldersFirstCall},
		{"TouchChangesTheBeat", touchChangesBeat},
		{"RemoveIfRemoves", removeIfRemoves},
		{"DropLeavesNothing", dropLeavesNothing},
		{"OneContenderWinsEachVersion", oneContenderWins},
	})
}

func create(t *testing.T, st store.Store, value string) store.Version {
	t.Helper()
	v := none.Next(1)
	Must(t, st.Swap(t.Context(), key, none, v, []byte(value)))
	return v
}

func swapReplacesCurrent(t *testing.T, a, b store.Store) {
	ctx := t.Context()
	_, err := b.Load(ctx, key)
	Want(t, err, fs.ErrNotExist)
	stranger := none.Next(1)
	Want(t, a.Swap(ctx, key, stranger, stranger.Next(2), nil), store.ErrConflict)
	Want(t, a.Holds(ctx, key, stranger), store.ErrConflict)

	v1 := create(t, a, "one")
	Must(t, a.Swap(ctx, key, none, v1, []byte("one")))
	Want(t, b.Swap(ctx, key, none, stranger, nil), store.ErrConflict)
	WantRecord(t, b, key, v1, []byte("one"))
	v2 := v1.Next(2)
	v3 := v2.Keep(7)
	for range 2 {
		Must(t, b.Swap(ctx, key, v1, v2, []byte("two")))
	}
	for range 2 {
		Must(t, a.Swap(ctx, key, v2, v3, []byte("ignored")))
	}
	Want(t, b.Swap(ctx, key, v1, v2, []byte("two")), store.ErrConflict)
	WantRecord(t, b, key, v3, []byte("two"))
	entries, err := b.List(ctx, "keys")
	if err != nil || len(entries) != 1 || entries[0].Name != "k" || !entries[0].IsDir {
		t.Fatalf("the keys are listed as %v, %v", entries, err)
	}
}

func valuesOfAnySize(t *testing.T, a, b store.Store) {
	v := none
	for i, size := range []int{0, 1, 1<<20 + 3} {
		next, value := v.Next(v.Number+1), Pattern(byte(i), size)
		Must(t, a.Swap(t.Context(), key, v, next, value))
		v = WantRecord(t, b, key, next, value).Version
	}
	Want(t, a.Swap(t.Context(), key, v, v.Next(9), make([]byte, store.MaxValue+1)), fs.ErrInvalid)
	Must(t, a.Holds(t.Context(), key, v))
}

func replacedHolder(t *testing.T, a, b store.Store) {
	ctx, old := t.Context(), create(t, a, "one")
	Must(t, Put(ctx, a, "f", []byte("f")))
	Must(t, Put(ctx, a, "g", []byte("g")))
	Must(t, a.Holds(ctx, key, old))
	current := old.Keep(2)
	Must(t, b.Swap(ctx, key, old, current, nil))
	Want(t, a.Holds(ctx, key, old), store.ErrConflict)
	Want(t, a.Touch(ctx, key, old), store.ErrConflict)
	Want(t, a.Swap(ctx, key, old, old.Next(2), []byte("late")), store.ErrConflict)
	Want(t, a.Swap(ctx, key, old, old.Keep(3), nil), store.ErrConflict)
	Want(t, a.RemoveIf(ctx, key, old, []string{"f"}), store.ErrConflict)
	Want(t, a.RemoveIf(ctx, key, old, []string{"f", "g"}), store.ErrConflict)
	Want(t, a.Drop(ctx, key, old), store.ErrConflict)
	WantFile(t, b, "f", []byte("f"))
	WantFile(t, b, "g", []byte("g"))
	WantRecord(t, a, key, current, []byte("one"))
}

// replacedHoldersFirstCall gives each call a register of its own, so that no earlier one has told the client of the change.
func replacedHoldersFirstCall(t *testing.T, a, b store.Store) {
	ctx := t.Context()
	for i, call := range []func(key string, old store.Version, files []string) error{
		func(key string, old store.Version, _ []string) error { return a.RemoveIf(ctx, key, old, nil) },
		func(key string, old store.Version, files []string) error { return a.RemoveIf(ctx, key, old, files[:1]) },
		func(key string, old store.Version, files []string) error { return a.RemoveIf(ctx, key, old, files) },
		func(key string, old store.Version, _ []string) error {
			return a.Swap(ctx, key, old, old.Next(2), []byte("late"))
		},
		func(key string, old store.Version, _ []string) error { return a.Drop(ctx, key, old) },
	} {
		key, old, files := fmt.Sprint("keys/k", i), none.Next(1), []string{fmt.Sprint("f", i), fmt.Sprint("g", i)}
		Must(t, errors.Join(a.Swap(ctx, key, none, old, []byte("one")), Put(ctx, a, files[0], nil), Put(ctx, a, files[1], nil)))
		Must(t, a.RemoveIf(ctx, key, old, nil)) // the client has the names in its cache
		fenced := old.Keep(2)
		current := fenced.Next(3)
		Must(t, errors.Join(b.Swap(ctx, key, old, fenced, nil), b.Swap(ctx, key, fenced, current, []byte("two"))))
		Want(t, call(key, old, files), store.ErrConflict)
		WantRecord(t, b, key, current, []byte("two"))
		WantFile(t, b, files[0], nil)
		WantFile(t, b, files[1], nil)
	}
}

func touchChangesBeat(t *testing.T, a, b store.Store) {
	v := create(t, a, "one")
	seen := map[int64]bool{WantRecord(t, b, key, v, []byte("one")).Beat: true}
	for range 5 {
		Must(t, a.Touch(t.Context(), key, v))
		beat := WantRecord(t, b, key, v, []byte("one")).Beat
		if seen[beat] {
			t.Fatalf("beat %d came again", beat)
		}
		seen[beat] = true
	}
	for range 50 {
		if first := WantRecord(t, b, key, v, []byte("one")); WantRecord(t, b, key, v, []byte("one")).Beat == first.Beat {
			return
		}
	}
	t.Fatal("the beat keeps changing with no Touch")
}

func removeIfRemoves(t *testing.T, a, b store.Store) {
	ctx, v := t.Context(), create(t, a, "one")
	for _, name := range []string{"d/1", "d/2", "e/2", "e/3"} {
		Must(t, Put(ctx, a, name, []byte(name)))
	}
	Must(t, a.RemoveIf(ctx, key, v, nil))
	Must(t, a.RemoveIf(ctx, key, v, []string{"d/1"}))
	Must(t, a.RemoveIf(ctx, key, v, []string{"d/1", "d/2", "none/x", "e/2"}))
	Must(t, b.Drop(ctx, key, v))
	Must(t, b.Prune(ctx, "keys"))
	wantTree(t, b, "d", "e", "e/3")
}

func dropLeavesNothing(t *testing.T, a, b store.Store) {
	ctx := t.Context()
	Must(t, a.Drop(ctx, key, none.Next(1)))
	first := create(t, a, "one")
	Must(t, b.Drop(ctx, key, first))
	Must(t, b.Drop(ctx, key, first))
	_, err := a.Load(ctx, key)
	Want(t, err, fs.ErrNotExist)
	Want(t, a.Swap(ctx, key, first, first.Next(2), nil), store.ErrConflict)
	second := create(t, b, "again")
	Want(t, a.Drop(ctx, key, first), store.ErrConflict)
	WantRecord(t, a, key, second, []byte("again"))
	Must(t, a.Drop(ctx, key, second))
	Must(t, a.Prune(ctx, "keys"))
	wantTree(t, b)
}

// oneContenderWins has clients race to count up a register, each loading it while the others swap.
func oneContenderWins(t *testing.T, a, b store.Store) {
	const goal = 12
	var winners [goal + 1]atomic.Int32
	var contenders errgroup.Group
	for _, st := range []store.Store{a, b, a, b} {
		contenders.Go(func() error {
			for {
				record, err := st.Load(t.Context(), key)
				n := record.Version.Number
				switch {
				case err != nil && (!errors.Is(err, fs.ErrNotExist)):
					return err
				case err == nil && string(record.Value) != strconv.FormatUint(n, 10):
					return fmt.Errorf("version %d has the value %q", n, record.Value)
				case n == goal:
					return nil
				}
				err = st.Swap(t.Context(), key, record.Version, record.Version.Next(n+1), strconv.AppendUint(nil, n+1, 10))
				if err == nil && winners[n+1].Add(1) > 1 {
					return fmt.Errorf("two contenders won number %d", n+1)
				} else if err != nil && !errors.Is(err, store.ErrConflict) {
					return err
				}
			}
		})
	}
	Must(t, contenders.Wait())
	if winners[goal].Load() != 1 {
		t.Fatal("nobody was told of winning the last version")
	}
}
