package storetest

import (
	"io/fs"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/store"
)

// Tree runs the suite for a tree. For each test, fresh makes an empty one; each call of connect is a client of it.
func Tree(t *testing.T, fresh func(t *testing.T) (connect func() store.Tree)) {
	run(t, fresh, []testCase[store.Tree]{
		{"MkdirMakesOneDirectory", mkdirMakesOne},
		{"RenameNeverReplaces", renameNeverReplaces},
		{"ARenamedDirectoryFencesItsOldName", renameFences},
		{"SetModTimeKeepsMilliseconds", setModTime},
	})
}

// run runs the cases, and those that all files must pass.
func run[S store.Files](t *testing.T, fresh func(*testing.T) func() S, cases []testCase[S]) {
	for _, c := range fileCases {
		cases = append(cases, testCase[S]{c.name, func(t *testing.T, a, b S) { c.run(t, a, b) }})
	}
	for _, c := range cases {
		t.Run(c.name, func(t *testing.T) {
			connect := fresh(t)
			c.run(t, connect(), connect())
		})
	}
}

func mkdirMakesOne(t *testing.T, a, b store.Tree) {
	ctx := t.Context()
	Want(t, a.Mkdir(ctx, "d/e"), fs.ErrNotExist)
	Must(t, a.Mkdir(ctx, "d"))
	Must(t, b.Mkdir(ctx, "d"))
	Must(t, b.Mkdir(ctx, "d/e"))
	wantTree(t, a, "d", "d/e")
}

func renameNeverReplaces(t *testing.T, a, b store.Tree) {
	ctx := t.Context()
	Must(t, Put(ctx, a, "d/f", []byte("f")))
	Must(t, Put(ctx, a, "e/g", []byte("g")))
	Must(t, a.Mkdir(ctx, "empty"))
	Want(t, b.Rename(ctx, "d/f", "e/g"), fs.ErrExist)
	Want(t, b.Rename(ctx, "d", "e"), fs.ErrExist)
	Want(t, b.Rename(ctx, "d", "empty"), fs.ErrExist)
	Want(t, b.Rename(ctx, "none", "x"), fs.ErrNotExist)
	Want(t, b.Rename(ctx, "d/f", "none/f"), fs.ErrNotExist)
	WantFile(t, b, "d/f", []byte("f"))
	Must(t, b.Rename(ctx, "d/f", "e/f"))
	Want(t, b.ReadAt(ctx, "d/f", make([]byte, 1), 0, nil), fs.ErrNotExist)
	WantFile(t, a, "e/f", []byte("f"))
	wantTree(t, a, "d", "e", "e/f", "e/g", "empty")
}

func renameFences(t *testing.T, a, b store.Tree) {
	ctx := t.Context()
	Must(t, Put(ctx, a, "old/f", []byte("f")))
	Must(t, Put(ctx, a, "victim", []byte("v")))
	_, err := a.Stat(ctx, "old")
	Must(t, err)
	Must(t, b.Rename(ctx, "old", "new"))
	_, err = a.Stat(ctx, "old")
	Want(t, err, fs.ErrNotExist)
	_, err = a.Create(ctx, "old/g", store.CreateOptions{MaxSize: 1})
	Want(t, err, fs.ErrNotExist)
	Want(t, a.Rename(ctx, "old", "newer"), fs.ErrNotExist)
	Want(t, a.Rename(ctx, "victim", "old/victim"), fs.ErrNotExist)
	Want(t, a.Mkdir(ctx, "old/d"), fs.ErrNotExist)
	Want(t, a.SetModTime(ctx, "old", time.Now()), fs.ErrNotExist)
	wantTree(t, a, "new", "new/f", "victim")
}

func setModTime(t *testing.T, a, b store.Tree) {
	ctx, when := t.Context(), time.UnixMilli(1_700_000_000_123)
	Must(t, a.Mkdir(ctx, "d"))
	Must(t, a.SetModTime(ctx, "d", when))
	entry, err := b.Stat(ctx, "d")
	Must(t, err)
	entries, err := b.List(ctx, "")
	Must(t, err)
	if entry.Name != "d" || !entry.IsDir || !entry.ModTime.Equal(when) || !entries[0].ModTime.Equal(when) {
		t.Fatalf("Stat gives %v and List %v, want the time %v", entry, entries, when)
	}
}
