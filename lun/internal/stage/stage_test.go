package stage

import (
	"context"
	"reflect"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/blocks"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/logfile"
	"github.com/hdfslun/hdfslun/lun/internal/parttest"
	"github.com/hdfslun/hdfslun/lun/internal/ring"
)

// room is a log that has room unless it is closed.
type room struct{ closed atomic.Bool }

func (r *room) Admits(int64, bool) bool                  { return !r.closed.Load() }
func (r *room) Delay(int, time.Time, bool) time.Duration { return 0 }
func (r *room) LogSize() int64                           { return 1 << 20 }

func newStage(b *parttest.Bench, upload error) (*Stage, *room) {
	r := new(room)
	s := New(Config{
		Life: b.Life, Ring: ring.On(make([]byte, b.Shared.Sizes.RingSize+format.BlockSize), b.Map.ID()), Map: b.Map, Shared: b.Shared,
		Room: r, Epoch: b.Owner.Epoch, Written: func(blocks.Range) {},
		Upload: func(context.Context, *extents.View) (chunkmap.Entry, error) { return chunkmap.Entry{File: 9}, upload },
	})
	s.Resume(format.Marks{}, nil, 1)
	return s, r
}

func write(first, count int) Write {
	return Write{Range: blocks.Range{From: uint64(first), To: uint64(first + count)}, Data: parttest.Blocks(count, 1)}
}

// drain plays the log, and returns the operations that a flush asks of it.
func drain(b *parttest.Bench, s *Stage) (ops []format.Op) {
	flushed := make(chan error, 1)
	go func() { flushed <- s.Flush(b.Context()) }()
	for synctest.Wait(); len(flushed) == 0; synctest.Wait() {
		if !s.Feed.Needs(time.Now()).Due {
			b.Fatal("a flush waits, and nothing is due")
		}
		var batch logfile.Batch
		s.Feed.Take(&batch, time.Now())
		batch.Sort()
		ops = append(ops, batch.Ops...)
		s.Feed.Commit(batch.Marks, 0)
	}
	b.OK(<-flushed)
	return ops
}

func TestWritesThatFillAChunkBypassTheLogUnlessTheUploadFails(t *testing.T) {
	uploaded := []format.Op{{Kind: format.OpChunk, Entry: chunkmap.Entry{File: 9}}, {Kind: format.OpData, First: 20, Count: 1}}
	logged := []format.Op{{Kind: format.OpData, Count: 8}, uploaded[1]}
	for failure, want := range map[error][]format.Op{nil: uploaded, fault.ErrUnreachable: logged} {
		parttest.Run(t, func(b *parttest.Bench) {
			s, _ := newStage(b, failure)
			for _, w := range []Write{write(0, 4), write(4, 4), write(20, 1)} {
				b.OK(s.Submit(b.Context(), w))
			}
			if ops := drain(b, s); !reflect.DeepEqual(ops, want) || s.Load().Held != 0 || s.Load().ForLog != 0 {
				b.Fatalf("the log got %+v, and the stage has %+v", ops, s.Load())
			}
		})
	}
}

func TestReadersSeeTheNewestStagedChangeUntilItIsCommitted(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		s, _ := newStage(b, nil)
		for _, w := range []Write{write(0, 3), {Range: blocks.Range{From: 1, To: 3}}, write(2, 1)} {
			b.OK(s.Submit(b.Context(), w))
		}
		for block, want := range []extents.Kind{extents.InRing, extents.Nowhere, extents.InRing} {
			if src, _, ok := s.Overlay.Find(uint64(block)); !ok || src.Kind != want {
				b.Errorf("block %d is %+v, %t", block, src, ok)
			}
		}
		drain(b, s)
		if _, _, ok := s.Overlay.Find(0); ok {
			b.Error("a block is still staged")
		}
	})
}

func TestWriteThatGivesUpWaitingNeverLands(t *testing.T) {
	parttest.Run(t, func(b *parttest.Bench) {
		s, log := newStage(b, nil)
		log.closed.Store(true)
		b.Fails(s.Submit(b.Context(), write(0, 1)), fault.ErrStalled)
		time.AfterFunc(time.Second, func() {
			log.closed.Store(false)
			s.Wake()
		})
		b.OK(s.Submit(b.Context(), write(1, 1)))
		if ops := drain(b, s); len(ops) != 1 || ops[0].First != 1 {
			b.Fatalf("the log got %+v", ops)
		}
	})
}
