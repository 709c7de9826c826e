package daemon

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"sync"

	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/gateway/failover"
)

// Handover is the operation that gives targets to standbys.
var Handover = admin.Op[HandoverRequest, HandoverResult]("handover")

// HandoverRequest says what goes where.
type HandoverRequest struct {
	Names []string // of targets, or of LUNs in them; none for all that the gateway serves
	To    string   // a standby's address; empty for the first in line
}

// HandoverResult lists the targets that have moved.
type HandoverResult struct {
	Targets []HandedOver `json:"targets"`
}

// HandedOver is a target, and the address of the gateway that serves it now.
type HandedOver struct {
	Name   string `json:"name"`
	Active string `json:"active"`
}

func (d *Daemon) handover(ctx context.Context, request HandoverRequest, _ admin.Stream) (result HandoverResult, err error) {
	c, ok := d.coordinator.(*elected)
	if !ok {
		return result, errors.New("this gateway has no standby: it was started without --zookeeper")
	}
	sites, err := c.choose(request.Names)
	if err != nil {
		return result, err
	}
	for _, s := range sites {
		for ref := range d.exports.view(s.g).disks {
			if err := d.exports.checkFileClosed(ref); err != nil { // unlike an initiator, its user cannot follow
				return result, err
			}
		}
	}
	var mu sync.Mutex
	err = inParallel(sites, func(s *site) error {
		active, err := s.election.Handover(ctx, request.To)
		if err != nil {
			return fmt.Errorf("target %s: %w", s.g.name, err)
		}
		mu.Lock()
		defer mu.Unlock()
		result.Targets = append(result.Targets, HandedOver{s.g.name, active})
		return nil
	})
	slices.SortFunc(result.Targets, func(a, b HandedOver) int { return strings.Compare(a.Name, b.Name) })
	if err != nil && len(result.Targets) > 0 {
		err = fmt.Errorf("only %d of %d targets were handed over: %w", len(result.Targets), len(sites), err)
	}
	return result, err
}

// choose returns the sites that names ask for. With none, those are the active ones; if there are none of those
// either, all, so that each can say where it is served.
func (c *elected) choose(names []string) ([]*site, error) {
	all := c.allSites()
	for _, name := range names {
		if !slices.ContainsFunc(all, func(s *site) bool { return s.answersTo(name) }) {
			return nil, fmt.Errorf("this gateway has no target or LUN %q: see `hdfslun status`", name)
		}
	}
	chosen := slices.DeleteFunc(slices.Clone(all), func(s *site) bool {
		members, _ := s.election.Members()
		return len(names) == 0 && members[0].Role != failover.Active || len(names) > 0 && !slices.ContainsFunc(names, s.answersTo)
	})
	switch {
	case len(all) == 0:
		return nil, errors.New("this gateway has no target to hand over")
	case len(chosen) == 0:
		return all, nil
	}
	return chosen, nil
}

func (s *site) answersTo(name string) bool {
	return strings.EqualFold(name, s.g.name) || has(s.d.exports.view(s.g).want, admin.Ref{LUN: name})
}
