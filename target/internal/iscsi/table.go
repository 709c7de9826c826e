package iscsi

import (
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// Table is what a server serves. It is replaced, never changed.
type Table struct {
	Targets         []*Target
	Discovery       Secrets
	DiscoveryLimits Limits
}

// Target is one row of a Table.
type Target struct {
	Name, Alias string
	Port        *scsi.Port // nil in standby
	Redirect    string
	Portals     []string
	Unlisted    bool
	Secrets     Secrets
	Allow       func(initiator string, addr netip.Addr) bool // may be nil
	Limits      Limits
}

// Secrets is the CHAP accounts of a target or of discovery.
type Secrets struct {
	Incoming []Account
	Outgoing Account
}

// Account is a CHAP name with its secret.
type Account struct{ User, Secret string }

// Limits is the most that a target agrees to.
type Limits struct {
	HeaderDigests, DataDigests []string
	Transfer
	Time2Wait    int // seconds
	Window       int
	MaxSessions  int
	PingInterval time.Duration // negative for none
	Patience     time.Duration // with a peer that owes an answer, data or room
}

// Transfer is how data moves: as a limit, or as agreed for a session.
type Transfer struct {
	InitialR2T, ImmediateData bool
	RecvSegment, SendSegment  int // MaxRecvDataSegmentLength of the target and of the initiator
	MaxBurst, FirstBurst      int
	MaxR2T                    int
}

func (t *Table) find(name string) *Target {
	i := slices.IndexFunc(t.Targets, func(t *Target) bool { return strings.EqualFold(t.Name, name) })
	if i < 0 {
		return nil
	}
	return t.Targets[i]
}

// peer is who is at the other end of a connection.
type peer struct {
	name    string // in lower case
	addr    netip.Addr
	account Account // the one that it proved, if any
}

func (t *Target) allows(p peer) bool { return t.Allow == nil || t.Allow(p.name, p.addr) }

// admits reports whether p has shown all that a login to t would ask for.
func (t *Target) admits(p peer) bool {
	return t.allows(p) && (len(t.Secrets.Incoming) == 0 || slices.Contains(t.Secrets.Incoming, p.account))
}
