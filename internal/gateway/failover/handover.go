package failover

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"
)

const (
	// handoverLimit is how long Handover waits for the successor to serve.
	handoverLimit = time.Minute
	// lingerLimit is how long a gateway that leaves stays to see its successor serve.
	lingerLimit = 3 * time.Second
)

// errNotActive reports a handover from a gateway that has nothing to hand over.
var errNotActive = errors.New("this gateway is a standby")

// Handover gives the target to the standby at that address, or with none, to the first in line. This gateway becomes
// a standby. It returns the address of the gateway that serves then.
func (e *Election) Handover(ctx context.Context, to string) (string, error) {
	if _, service, _ := e.state(); service == nil {
		return "", e.notActive() // without waiting for the turn, which a standby may hold for long
	}
	e.turn.Lock()
	err := e.resign(ctx, to)
	e.turn.Unlock()
	if err != nil {
		return "", err
	}
	var next Member
	await(ctx, handoverLimit, func() bool {
		j := e.judge()
		if next, _ = j.active(); j.self.Role == Active {
			next = j.self
		}
		return next.ID != ""
	})
	switch {
	case next.ID == "":
		return "", errors.New("no gateway has taken over yet: see the logs of the standbys")
	case next.ID == e.roster.self:
		return "", errors.New("the standby did not take over, so this gateway serves again: see the standby's log")
	case to != "" && next.Address != to:
		return "", fmt.Errorf("%s did not take over, so %s did: see the former's log", to, next.Address)
	}
	return next.Address, nil
}

func (e *Election) notActive() error {
	if m, ok := e.judge().active(); ok {
		return fmt.Errorf("%w: the active one is %s", errNotActive, m.Address)
	}
	return errNotActive
}

// heir returns the standby at that address, or the first in line, if it is fit to take over.
func (j judge) heir(address string) (Member, error) {
	if j.err != nil {
		return Member{}, fmt.Errorf("no standby can be chosen: %w", j.err)
	}
	standbys := slices.DeleteFunc(j.live(), func(m Member) bool {
		return m.Role != Standby || address != "" && m.Address != address
	})
	if i := slices.IndexFunc(standbys, Member.fresh); i >= 0 {
		return standbys[i], nil
	}
	switch {
	case len(standbys) > 0:
		return Member{}, fmt.Errorf("the standby %s lags by %s: see whether it reaches the store", standbys[0].Address, standbys[0].Lag.Round(time.Second))
	case address != "":
		return Member{}, fmt.Errorf("there is no standby at %q: `hdfslun status` lists them", address)
	}
	return Member{}, errors.New("there is no standby: start one with the same --store and --zookeeper")
}

func (e *Election) resign(ctx context.Context, to string) error {
	_, service, _ := e.state()
	if service == nil {
		return e.notActive()
	}
	heir, err := e.judge().heir(to)
	if err != nil {
		return err
	}
	if err := e.release(ctx, service); err != nil {
		e.log.Warn("the handover is not recorded in the store; the successor will fence this gateway", "error", err)
	}
	e.stepDown(Standby, heir)
	e.notBefore = time.Now().Add(turnLength) // leave the machine and the store to the successor
	return nil
}

func (e *Election) stepDown(role Role, heir Member) {
	e.mu.Lock()
	e.self.Role, e.self.Successor = role, heir.ID
	e.service, e.follower, e.blind = nil, nil, time.Now()
	e.mu.Unlock()
	e.wake()
	if heir.ID != "" {
		e.log.Info("handed over", "to", heir.Address)
	}
}

// Withdraw stops serving or following. Until Leave, no standby takes over a target that was served here, so that
// its LUNs can be deleted, renamed or rolled back.
func (e *Election) Withdraw(ctx context.Context) error {
	e.stopSteps()
	e.turn.Lock()
	defer e.turn.Unlock()
	e.mu.Lock()
	service, follower := e.service, e.follower
	e.service, e.follower, e.blind = nil, nil, time.Now()
	e.mu.Unlock()
	if follower != nil {
		follower.Close()
	}
	if service != nil {
		return service.Close(ctx)
	}
	return nil
}

// Leave ends this gateway's part. A target that it serves goes to the first standby in line, if there is one.
func (e *Election) Leave(ctx context.Context) error {
	e.stopSteps()
	_, service, _ := e.state()
	err := e.Withdraw(ctx)
	var heir Member
	if service != nil {
		heir, _ = e.judge().heir("")
	}
	e.stepDown(Stopped, heir)
	if heir.ID != "" {
		await(ctx, lingerLimit, func() bool {
			_, served := e.judge().active()
			return served
		})
	}
	e.gateway.enrol(e, false)
	e.stopAnnounce()
	e.stopRoster()
	return err
}
