package hdfsclient

import (
	"testing"

	"github.com/hdfslun/hdfslun/internal/hdfstest"
	"github.com/hdfslun/hdfslun/internal/store"
	"github.com/hdfslun/hdfslun/internal/store/storetest"
)

func TestTreeSuite(t *testing.T) {
	storetest.Tree(t, func(t *testing.T) func() store.Tree {
		_, dir := shared(t)
		return func() store.Tree { return dial(t, hdfstest.Shared(t), Options{}).Tree(dir) }
	})
}

func TestStoreSuite(t *testing.T) {
	storetest.Store(t, func(t *testing.T) func() store.Store {
		cluster := hdfstest.Shared(t)
		url := cluster.URL + cluster.TempDir(t)
		return func() store.Store {
			s, err := OpenStore(t.Context(), url, StoreOptions{})
			must(t, err)
			t.Cleanup(func() { s.Close() })
			return s
		}
	})
}
