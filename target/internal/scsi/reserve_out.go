package scsi

import (
	"context"
	"math"
	"slices"
)

// The service actions of PERSISTENT RESERVE OUT (SPC-4, 6.16.2).
const (
	actionRegister = iota
	actionReserve
	actionRelease
	actionClear
	actionPreempt
	actionPreemptAndAbort
	actionRegisterAndIgnore
)

const reserveOutLength = 24

func decodeReserveOut(t *Task) error {
	switch t.command.action() {
	case actionReserve, actionRelease:
		if !reservationType(t.CDB[2]).valid() { // with a SCOPE of 0
			return badCDB(2)
		}
	}
	if t.u32(5) != reserveOutLength {
		return errParameterListLength
	}
	return t.expect(reserveOutLength)
}

// change is a PERSISTENT RESERVE OUT at work on a copy of the reservations.
type change struct {
	*reservations
	port       string // who asks
	kind       reservationType
	actionKey  uint64
	attentions map[string]attention // by port
	preempted  []string
}

// persistentReserveOut is PERSISTENT RESERVE OUT (SPC-4, 5.13 and 6.16). The
// state is stored whatever APTPL says: to an initiator, a move to another server
// is not a loss of power.
func persistentReserveOut(ctx context.Context, t *Task) error {
	var c *change
	err := withReservations(ctx, t, func(m *Medium, r *reservations) error {
		if m.reservedBy.Load() != nil {
			return StatusReservationConflict
		}
		c = &change{
			reservations: r.clone(), port: t.nexus.initiator, kind: reservationType(t.CDB[2]),
			actionKey: be.Uint64(t.data()[8:]), attentions: make(map[string]attention),
		}
		if err := c.apply(t); err != nil {
			return err
		}
		if err := t.commit(); err != nil {
			return err
		}
		if err := m.commit(ctx, c.reservations); err != nil {
			t.fate.And(^uint32(committed)) // the old reservations stay in force
			return err
		}
		for _, l := range m.linksOf(func(n *Nexus) bool { return n != t.nexus }) {
			l.raise(c.attentions[l.nexus.initiator])
		}
		return nil
	})
	if err != nil || t.command.action() != actionPreemptAndAbort {
		return err
	}
	return fence(ctx, t, c.preempted)
}

// fence aborts the tasks of ports, and waits until the disk is done with them.
func fence(ctx context.Context, t *Task, ports []string) error {
	m := t.unit.Medium
	for _, l := range m.linksOf(func(n *Nexus) bool { return n != t.nexus && slices.Contains(ports, n.initiator) }) {
		l.nexus.session.AbortTasks(l.number, true)
	}
	return t.holding(ctx, m, shared(0, math.MaxInt64), func() error { return nil })
}

func (c *change) apply(t *Task) error {
	const specifyPorts, aptpl = 0x08, 0x01
	action, flags := t.command.action(), t.data()[20]
	registering := action == actionRegister || action == actionRegisterAndIgnore
	switch key := c.key(c.port); {
	case flags&specifyPorts != 0, registering && flags&aptpl != 0 && t.unit.Medium.disk.SaveReservations == nil:
		return badParameter(20)
	case action != actionRegisterAndIgnore && key != be.Uint64(t.data()), !registering && key == 0:
		return StatusReservationConflict
	}
	switch action {
	case actionReserve:
		return c.reserve()
	case actionRelease:
		return c.release()
	}
	c.Generation++
	switch action {
	case actionClear:
		c.tellRegistrants(reservationPreempted)
		c.Registrations, c.Type, c.Holder = nil, unreserved, ""
		return nil
	case actionPreempt, actionPreemptAndAbort:
		return c.preempt()
	}
	return c.register(flags&aptpl != 0)
}

func (c *change) tellRegistrants(a attention) {
	for _, g := range c.Registrations {
		c.attentions[g.Port] |= a
	}
}

func (c *change) register(persist bool) error {
	i := slices.IndexFunc(c.Registrations, func(g registration) bool { return g.Port == c.port })
	switch {
	case i < 0 && c.actionKey == 0:
		return nil
	case i < 0 && len(c.Registrations) == maxRegistrations:
		return errInsufficientRegistration
	case i < 0:
		c.Registrations = append(c.Registrations, registration{c.port, c.actionKey})
	case c.actionKey != 0:
		c.Registrations[i].Key = c.actionKey
	default:
		c.Registrations = slices.Delete(c.Registrations, i, i+1)
		if c.Holder == c.port || len(c.Registrations) == 0 {
			c.drop()
		}
	}
	c.APTPL = persist
	return nil
}

func (c *change) take() {
	c.Type, c.Holder = c.kind, c.port
	if c.kind.heldByAll() {
		c.Holder = ""
	}
}

func (c *change) drop() {
	if c.Type.admitsRegistrants() {
		c.tellRegistrants(reservationReleased)
	}
	c.Type, c.Holder = unreserved, ""
}

func (c *change) reserve() error {
	if c.Type != unreserved && (!c.heldBy(c.port) || c.Type != c.kind) {
		return StatusReservationConflict
	}
	c.take()
	return nil
}

func (c *change) release() error {
	if !c.heldBy(c.port) {
		return nil
	}
	if c.Type != c.kind {
		return errInvalidRelease
	}
	c.drop()
	return nil
}

// preempt follows SPC-4, 5.13.11.4.
func (c *change) preempt() error {
	everybody := c.actionKey == 0
	if everybody && !c.Type.heldByAll() {
		return badParameter(8)
	}
	takes := everybody || c.actionKey == c.key(c.Holder)
	if takes && !c.kind.valid() {
		return badCDB(2)
	}
	c.Registrations = slices.DeleteFunc(c.Registrations, func(g registration) bool {
		if !everybody && g.Key != c.actionKey || takes && g.Port == c.port {
			return false
		}
		c.preempted = append(c.preempted, g.Port)
		c.attentions[g.Port] |= registrationPreempted
		return true
	})
	switch {
	case takes:
		if c.Type != c.kind {
			c.tellRegistrants(reservationReleased)
		}
		c.take()
	case len(c.preempted) == 0:
		return StatusReservationConflict
	case len(c.Registrations) == 0:
		c.drop()
	}
	return nil
}
