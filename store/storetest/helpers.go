package storetest

import (
	"bytes"
	"context"
	"errors"
	"math/rand/v2"
	"path"
	"testing"

	"github.com/hdfslun/hdfslun/store"
)

// Must ends the test if err is not nil.
func Must(t testing.TB, err error) {
	t.Helper()
	Want(t, err, nil)
}

// Want ends the test unless err is want.
func Want(t testing.TB, err, want error) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Fatalf("got error %v, want %v", err, want)
	}
}

// Pattern returns n bytes that depend on the seed alone.
func Pattern(seed byte, n int) []byte {
	p := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(p) // it never fails
	return p
}

// Put writes a whole file, and the directories above it.
func Put(ctx context.Context, files store.Files, name string, data []byte) error {
	return store.WriteFile(ctx, files, name, data, true)
}

// WantFile ends the test unless the file holds exactly want.
func WantFile(t testing.TB, files store.Files, name string, want []byte) {
	t.Helper()
	length, err := files.Length(t.Context(), name)
	Must(t, err)
	got := make([]byte, length)
	Must(t, files.ReadAt(t.Context(), name, got, 0, nil))
	if !bytes.Equal(got, want) {
		t.Fatalf("%s has %d bytes that differ from the %d written", name, len(got), len(want))
	}
}

// WantRecord ends the test unless the register has this version and value.
func WantRecord(t testing.TB, registers store.Registers, key string, v store.Version, value []byte) store.Record {
	t.Helper()
	got, err := registers.Load(t.Context(), key)
	Must(t, err)
	if got.Version != v || !bytes.Equal(got.Value, value) {
		t.Fatalf("%s is %v with %.40q, want %v with %.40q", key, got.Version, got.Value, v, value)
	}
	return got
}

// Walk returns the names of everything under dir, directories included.
func Walk(t testing.TB, files store.Files, dir string) (names []string) {
	t.Helper()
	entries, err := files.List(t.Context(), dir)
	Must(t, err)
	for _, entry := range entries {
		name := path.Join(dir, entry.Name)
		if names = append(names, name); entry.IsDir {
			names = append(names, Walk(t, files, name)...)
		}
	}
	return names
}

// testCase is a test of two clients of one empty store.
type testCase[S any] struct {
	name string
	run  func(t *testing.T, a, b S)
}
