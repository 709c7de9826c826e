package failover

import (
	"context"
	"errors"
	"time"
)

// ErrOwned is how Site.Open reports a live owner.
var ErrOwned = errors.New("another gateway serves it")

// Site is one target on this gateway: what an election moves.
type Site interface {
	// LUNs returns the ids of the LUNs. Gateways that share none have only the target's name in common.
	LUNs() []string
	// Open serves the target as a lone gateway would.
	Open(ctx context.Context) (Service, error)
	// Follow starts to follow the target's LUNs.
	Follow(ctx context.Context) (Follower, error)
	// Announce is told of each change, by one goroutine at a time.
	Announce(Standing)
}

// Service is a target that is being served.
type Service interface {
	// Epochs has the epoch of each LUN that it owns, by the LUN's id.
	Epochs() map[string]uint64
	// StalledFor is how long writes have been waiting for the store. Only one goroutine calls it.
	StalledFor() time.Duration
	// Fenced reports whether any of the LUNs has another owner now.
	Fenced() bool
	// Close stops serving and hands the LUNs over. Even after an error, they are no longer served.
	Close(ctx context.Context) error
	// Abandon stops serving without waiting for the store.
	Abandon()
}

// Follower is a target that is being followed.
type Follower interface {
	// Owners has the owner of each LUN, as last seen in the store.
	Owners() []Owner
	// Lag is the time since it last knew that it had all writes.
	Lag() time.Duration
	// Promote takes the LUNs from those owners and no others, and serves them. The Follower is then spent.
	Promote(ctx context.Context, from []Owner) (Service, error)
	// Spent reports whether a failed Promote has left it unable to go on.
	Spent() bool
	Close()
}

// Owner is a LUN's owner.
type Owner struct {
	LUN     string // the id
	Epoch   uint64 // 0 if there is none
	Address string
	Silence time.Duration // for how long the store has been seen without a sign of life from it
	// Dead is set by the election, only when the process is known to be gone. Its lease need not be waited out.
	Dead bool
}

// Role is what a gateway does for a target.
type Role string

// The roles.
const (
	Active  Role = "active"
	Standby Role = "standby"
	Stopped Role = "stopped"
)

// Standing is this gateway's place in an election.
type Standing struct {
	Role     Role
	Redirect string   // for a standby: the active gateway's address, if one is known
	Portals  []string // the addresses of all the gateways
	Older    string   // the address of one that knows only an older store format, if any does
}
