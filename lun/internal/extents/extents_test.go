package extents_test

import (
	"testing"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/parttest"
)

func kinds(v *extents.View) (text string) {
	for _, src := range v.Sources {
		text += map[extents.Kind]string{extents.Nowhere: ".", extents.InLog: "l", extents.InChunk: "c"}[src.Kind]
	}
	return text
}

func TestEachBlockIsFoundInItsNewestPlace(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		var obsolete []format.File
		b.Map.OnChange = func(files []format.File) { obsolete = append(obsolete, files...) }
		expect := func(want string) {
			if b.Helper(); kinds(b.Capture(0)) != want {
				b.Fatalf("the blocks are in %s, not %s", kinds(b.Capture(0)), want)
			}
		}
		expect("........")
		old := b.StoreChunk(1, 0, parttest.Blocks(8, 1))
		b.OK(b.Map.Change(func(st *extents.State) {
			st.SetRoot(format.Root{Size: 1 << 30, Logs: []format.Log{{File: 2, Slot: 1, Open: true}}})
			_, err := st.Apply(1, &format.Record{Ops: []format.Op{{Kind: format.OpData, First: 1, Count: 3}, {Kind: format.OpZero, First: 3, Count: 2}}}, 0)
			b.OK(err)
		}))
		expect("cll..ccc")
		b.OK(b.Map.WalkIndex([2]extents.Slots{{1: true}}, func(_ *extents.State, c extents.Indexed) bool {
			if c.Logged != 2 || c.Unmapped != 2 || !c.NeedsFile || c.InSlots != [2]int64{2, 0} {
				b.Errorf("%+v", c)
			}
			return true
		}))
		b.Apply(format.Op{Kind: format.OpChunk, Entry: chunkmap.Entry{File: 3, Size: 1, Blocks: 8}, Keep: []uint32{2}})
		expect("cclccccc")
		b.Apply(format.Op{Kind: format.OpZero, Count: parttest.Chunk})
		if expect("........"); len(obsolete) != 2 || obsolete[0] != old {
			b.Fatalf("these are obsolete: %v", obsolete)
		}
	})
}

func TestMapOfALUNThatHasStoppedIsNotShown(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		b.Life.Stop(fault.ErrFenced)
		b.Fails(b.Map.Read(func(*extents.State) { b.Error("its memory may be gone") }), fault.ErrFenced)
	})
}
