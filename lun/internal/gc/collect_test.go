package gc

import (
	"testing"

	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/parttest"
)

func TestObsoleteFileGoesOnlyWhenNobodyCanNeedIt(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		c := NewCollector(b.Owner, b.Map)
		b.Map.OnChange = c.Retire
		rewrite := func() format.File {
			n := c.NextNumber()
			defer c.Named(n)
			return b.StoreChunk(n, 0, parttest.Blocks(1, 1))
		}
		expect := func(why string, file format.File, want bool) {
			b.Helper()
			if b.OK(c.Collect(b.Context())); b.Has(file) != want {
				b.Fatalf("%s, the file should be there: %t", why, want)
			}
		}
		first, second := rewrite(), rewrite()
		expect("before the catalog is read", first, true)
		c.shared = format.FirstNumber(1)
		expect("after that", first, false)

		v := b.Capture(0)
		third := rewrite()
		expect("while it is read", second, true)
		b.Map.Unpin(v)
		expect("after the read", second, false)

		c.ShareAll()
		fourth := rewrite()
		expect("in a snapshot", third, true)

		rewrite()
		b.TakeOver()
		if b.Fails(c.Collect(b.Context()), fault.ErrFenced); !b.Has(fourth) {
			b.Fatal("a replaced owner has deleted a file")
		}
	})
}
