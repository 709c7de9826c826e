package target_test

import (
	"bytes"
	"context"
	"fmt"
	"math/rand/v2"
	"sync"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/hdfslun/hdfslun/internal/testkit/iscsitest"
	"github.com/hdfslun/hdfslun/internal/testkit/testseed"
	"github.com/hdfslun/hdfslun/target"
)

// Initiators give up on their writes at random moments, in every way there is,
// and at once write the same range anew. The disk is slow and deaf to contexts,
// and memory is short, so the old writes are caught in every state.
func TestTheNewestWriteWinsWhateverBecomesOfOlderOnes(t *testing.T) {
	seed, d := testseed.Get(t), newDisk()
	var mu sync.Mutex
	delays := rand.New(rand.NewPCG(seed, 99))
	d.setHook(func(context.Context, call) error {
		mu.Lock()
		n := delays.IntN(3000)
		mu.Unlock()
		d.fast.Store(n%3 == 0)
		time.Sleep(time.Duration(n-1500) * time.Microsecond)
		return nil
	})
	cfg := serving(targetName, d)
	cfg.Params = target.Params{FirstBurstLength: 16 << 10, MaxBurstLength: 128 << 10, MaxRecvDataSegmentLength: 8 << 10}
	r := startWith(t, target.Options{CommandMemory: 16 << 20}, cfg)
	var group errgroup.Group
	for i := range uint64(6) {
		group.Go(func() error {
			random := rand.New(rand.NewPCG(seed, i))
			for round := range byte(20) {
				if err := r.giveUpAndOverwrite(random, i, round+1); err != nil {
					return fmt.Errorf("initiator %d, round %d: %w", i, round, err)
				}
			}
			return nil
		})
	}
	check(t, group.Wait())
}

func (r *rig) giveUpAndOverwrite(random *rand.Rand, region uint64, mark byte) error {
	const size = 2 << 20
	base, opt := int64(region*size), options{Target: targetName, ISID: region + 1}
	s, err := iscsitest.Dial(r.ctx, r.addr, opt)
	if err != nil {
		return err
	}
	defer s.Close()
	var old sync.WaitGroup
	defer old.Wait()
	abandon, cancel := context.WithCancel(r.ctx)
	defer cancel()
	for range 16 {
		n := 512 << random.IntN(12)
		c := write16(uint64(base/512)+uint64(random.IntN(2)*n/512), filled(0xff, n))
		c.CDB[1] = byte(random.IntN(2) * 0x08)
		old.Go(func() { _, _ = s.Do(abandon, c) }) // any outcome will do
	}
	time.Sleep(time.Duration(random.IntN(5000)) * time.Microsecond)
	switch random.IntN(3) {
	case 0:
		s.Close()
	case 1:
		if _, err := s.Manage(r.ctx, abortTaskSet); err != nil {
			return err
		}
	}
	next, err := iscsitest.Dial(r.ctx, r.addr, opt)
	if err != nil {
		return err
	}
	defer next.Close()
	want, got := filled(mark, size), make([]byte, size)
	if err := next.WriteAt(r.ctx, want, base); err != nil {
		return err
	}
	time.Sleep(2 * time.Millisecond)
	if err := next.ReadAt(r.ctx, got, base); err != nil || bytes.Equal(got, want) {
		return err
	}
	return fmt.Errorf("an old write has landed at %d", bytes.IndexByte(got, 0xff))
}
