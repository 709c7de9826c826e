package arraytest

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/nasstore/internal/array"
	"github.com/hdfslun/hdfslun/store/storetest"
)

var outages = map[string]func(*memstore.Client){"Lost": (*memstore.Client).CutOff, "Hung": (*memstore.Client).Freeze}

func TestALUNOutlivesAnyMemberAndItsGateway(t *testing.T) {
	for name, outage := range outages {
		t.Run(name, func(t *testing.T) {
			eachMember(t, func(s *site, g *gateway, victim int) {
				s.work(g)
				s.fail(victim, outage)
				s.work(g)
				g.burn()
				for _, filer := range s.filers {
					filer.PowerCut()
				}
				g = s.serve(s.connect())
				s.verify(g)
				s.work(g)
			})
		})
	}
}

func TestAStaleMemberDecidesNothingWhenAnotherIsLost(t *testing.T) {
	eachMember(t, func(s *site, g *gateway, victim int) {
		s.work(g)
		s.fail(victim, outages["Lost"])
		s.work(g)
		g.burn()
		s.restore(victim)
		other := (victim + 1 + s.rng.IntN(2)) % members
		s.fail(other, outages["Lost"])
		g = s.serve(s.connect())
		s.verify(g)
		s.work(g)
		s.restore(other)
		s.repair(g)
		s.deleteAll(g)
		s.repair(g)
		s.wantOnlyMarkers()
	})
}

func TestADeletedLUNStaysDeleted(t *testing.T) {
	eachMember(t, func(s *site, g *gateway, victim int) {
		s.work(g)
		s.fail(victim, outages["Lost"])
		s.deleteAll(g)
		s.restore(victim)
		s.fail((victim+1)%members, outages["Lost"])
		_, err := s.connect().pool.Info(s.Context(), "disk")
		want(s, err, lun.ErrNotFound)
		s.restore((victim + 1) % members)
		s.repair(s.connect())
		s.wantOnlyMarkers()
	})
}

func TestDeletingEverythingLeavesOnlyTheMarkers(t *testing.T) {
	eachMember(t, func(s *site, g *gateway, _ int) {
		s.work(g)
		s.deleteAll(g)
		s.wantOnlyMarkers()
	})
}

// The two gateways each miss a different member, so only one member knows of both.
func TestATakeoverFencesAnOwnerThatSeesOtherMembers(t *testing.T) {
	eachMember(t, func(s *site, old *gateway, victim int) {
		old.wires[victim].CutOff()
		s.work(old)
		s.outage[(victim+1)%members] = outages["Lost"]
		g := s.serve(s.connect())
		err := old.WriteAt(s.Context(), make([]byte, diskSize/4), 0)
		if err == nil {
			err = old.Flush(s.Context())
		}
		want(s, err, lun.ErrFenced)
		time.Sleep(time.Minute)
		s.verify(g)
		s.work(g)
	})
}

func TestFlippedBitsOnOneMemberCostNothingAndAreRepaired(t *testing.T) {
	eachMember(t, func(s *site, g *gateway, victim int) {
		s.work(g)
		must(s, g.Close(s.Context()))
		time.Sleep(time.Minute) // the pool gives up its claim on the reserve in the background
		for _, file := range s.filers[victim].Files() {
			if file.Size > 0 {
				must(s, s.filers[victim].FlipBit(file.Name, s.rng.Int64N(file.Size*8)))
			}
		}
		g = s.connect()
		checked, err := g.pool.Check(s.Context(), lun.CheckOptions{ReadData: true})
		if err != nil || !checked.Healthy() {
			s.Fatalf("the check gave %+v, %v", checked, err)
		}
		if cured := strings.Join(s.repair(g).Repaired, "\n"); !strings.Contains(cured, "damaged on") {
			s.Fatalf("the repair did only this: %s", cured)
		}
		again, err := g.array.Repair(s.Context(), array.RepairOptions{ReadData: true, DryRun: true})
		if err != nil || len(again.Repaired) > 0 {
			s.Fatalf("a second repair gave %+v, %v", again, err)
		}
		s.fail((victim+1)%members, outages["Lost"])
		s.verify(s.serve(g))
	})
}

func TestReplicasOfALogThatAPowerCutToreDifferently(t *testing.T) {
	for name, loss := range map[string]memstore.Loss{"OneLost": memstore.LoseTail, "AllThere": memstore.LoseAnything} {
		t.Run(name, func(t *testing.T) {
			eachMember(t, func(s *site, g *gateway, victim int) {
				s.work(g)
				copy(s.model, storetest.Pattern(1, 20000))
				must(s, errors.Join(g.WriteAt(s.Context(), s.model[:20000], 0), g.Flush(s.Context())))
				for _, wire := range g.wires {
					wire.SetHook(func(op memstore.Op) memstore.Fate {
						if op.Kind == memstore.OpSync {
							return memstore.Freeze
						}
						return memstore.ByPlan
					})
				}
				// The same bytes again, so that it does not matter whether they survive.
				ctx, cancel := context.WithTimeout(s.Context(), time.Second)
				defer cancel()
				if errors.Join(g.WriteAt(ctx, s.model[:20000], 0), g.Flush(ctx)) == nil {
					s.Fatal("a flush ended with no sync")
				}
				g.burn()
				for _, filer := range s.filers {
					filer.SetLoss(loss)
					filer.PowerCut()
				}
				if loss == memstore.LoseTail {
					s.fail(victim, outages["Lost"])
				}
				g = s.serve(s.connect())
				s.verify(g)
				s.work(g)
			})
		})
	}
}
