package scsi

import (
	"math/bits"
	"slices"
	"sync"
	"sync/atomic"
)

// Session is what the device server needs from the transport.
type Session interface {
	// AbortTasks aborts the session's tasks on one unit. With tell, the
	// initiator gets the status TASK ABORTED for each. It must not wait.
	AbortTasks(unit uint16, tell bool)
	// Reachable lists the ports that this session's credentials would open.
	Reachable() []*Port
}

// Port is a SCSI target port with its logical units.
type Port struct {
	name    string
	awaited atomic.Pointer[[]int]

	mu      sync.Mutex
	units   []Unit // replaced, never changed
	nexuses map[*Nexus]struct{}
}

// NewPort returns the port of the named iSCSI target, with no units.
func NewPort(name string) *Port {
	return &Port{name: name, nexuses: make(map[*Nexus]struct{})}
}

// SetUnits replaces the units, and tells initiators what has changed.
func (p *Port) SetUnits(units []Unit) {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.units = units
	for n := range p.nexuses {
		n.bind(units)
	}
}

// SetAwaited names the units that are missing for now. Their commands are answered BUSY.
func (p *Port) SetAwaited(numbers []int) { p.awaited.Store(&numbers) }

func (p *Port) awaits(number uint16) bool {
	numbers := p.awaited.Load()
	return numbers != nil && slices.Contains(*numbers, int(number))
}

func (p *Port) currentUnits() []Unit {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.units
}

// CachesWrites reports whether any unit has a write cache.
func (p *Port) CachesWrites() bool {
	return slices.ContainsFunc(p.currentUnits(), func(u Unit) bool { return u.writeCache() && !u.ReadOnly })
}

// Attach starts a nexus. initiator names the initiator port: "NAME,i,0xISID".
func (p *Port) Attach(initiator string, s Session) *Nexus {
	n := &Nexus{port: p, initiator: initiator, session: s}
	n.view.Store(&view{})
	p.mu.Lock()
	defer p.mu.Unlock()
	p.nexuses[n] = struct{}{}
	n.bind(p.units)
	return n
}

// Nexus is an I_T nexus: one initiator port's path to one target port.
type Nexus struct {
	port      *Port
	initiator string
	session   Session
	view      atomic.Pointer[view]
	copies    copyResults
	closed    atomic.Bool
}

// view is the units of a nexus by number. It is replaced, never changed.
type view map[uint16]binding

type binding struct {
	*Unit
	link *link
}

// link is the state between one nexus and one unit.
type link struct {
	nexus      *Nexus
	number     uint16
	attentions atomic.Uint32
	informed   atomic.Bool // has read the capacity
}

// bind makes units the view of n. The caller holds the port's lock.
func (n *Nexus) bind(units []Unit) {
	old, next := *n.view.Load(), make(view, len(units))
	var kept []*link
	for i := range units {
		u := &units[i]
		b, ok := old[u.Number]
		if ok && b.Medium == u.Medium {
			b.link.raise(changesBetween(b.Unit, u))
			kept = append(kept, b.link)
		} else {
			b.link = n.newLink(u)
		}
		next[u.Number] = binding{u, b.link}
	}
	if len(kept) != len(old) || len(kept) != len(next) {
		for _, l := range kept {
			l.raise(lunsChanged)
		}
	}
	n.view.Store(&next)
	for number, b := range old {
		if next[number].link != b.link {
			b.Medium.unlink(b.link)
		}
	}
}

func changesBetween(old, next *Unit) (a attention) {
	if old.ReadOnly != next.ReadOnly || old.WriteThrough != next.WriteThrough {
		a |= modeChanged
	}
	if old.SectorSize != next.SectorSize {
		a |= capacityChanged
	}
	if old.Identity != next.Identity {
		a |= inquiryChanged
	}
	return a
}

func (n *Nexus) newLink(u *Unit) *link {
	l := &link{nexus: n, number: u.Number}
	l.raise(poweredOn)
	u.Medium.mu.Lock()
	defer u.Medium.mu.Unlock()
	u.Medium.links[l] = struct{}{}
	return l
}

func (m *Medium) unlink(l *link) {
	m.reservedBy.CompareAndSwap(l.nexus, nil)
	m.mu.Lock()
	defer m.mu.Unlock()
	delete(m.links, l)
}

// Close ends the nexus, which frees what it held by RESERVE. Persistent
// reservations stay.
func (n *Nexus) Close() {
	n.closed.Store(true)
	n.port.mu.Lock()
	defer n.port.mu.Unlock()
	delete(n.port.nexuses, n)
	for _, b := range *n.view.Load() {
		b.Medium.unlink(b.link)
	}
}

// HasUnit reports whether the nexus sees a unit with that number.
func (n *Nexus) HasUnit(number uint16) bool {
	_, ok := (*n.view.Load())[number]
	return ok
}

// ResetUnit does a LOGICAL UNIT RESET.
func (n *Nexus) ResetUnit(number uint16) {
	if b, ok := (*n.view.Load())[number]; ok {
		b.Medium.reset(n, unitReset)
	}
}

// ResetTarget resets every unit.
func (n *Nexus) ResetTarget() {
	for _, b := range *n.view.Load() {
		b.Medium.reset(n, poweredOn)
	}
}

func (n *Nexus) unitNumbers() []uint16 {
	var numbers []uint16
	for number := range *n.view.Load() {
		numbers = append(numbers, number)
	}
	slices.Sort(numbers)
	return numbers
}

// attention is a set of unit attention conditions, the most urgent lowest.
type attention uint32

const (
	poweredOn attention = 1 << iota
	unitReset
	registrationPreempted
	reservationPreempted
	reservationReleased
	capacityChanged
	modeChanged
	inquiryChanged
	lunsChanged
)

// attentionCodes has the additional sense code of each bit of an attention.
var attentionCodes = [...]uint16{0x2900, 0x2903, 0x2a05, 0x2a03, 0x2a04, 0x2a09, 0x2a01, 0x3f03, 0x3f0e}

func (l *link) raise(a attention) { l.attentions.Or(uint32(a)) }

func (l *link) clear(a attention) { l.attentions.And(^uint32(a)) }

// takeAttention clears and returns the most urgent condition.
func (l *link) takeAttention() (sense, bool) {
	pending := l.attentions.Load()
	if pending == 0 {
		return sense{}, false
	}
	bit := bits.TrailingZeros32(pending)
	l.clear(1 << bit)
	return sense{key: keyUnitAttention, code: attentionCodes[bit]}, true
}
