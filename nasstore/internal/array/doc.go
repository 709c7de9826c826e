// Package array joins several trees into one [store.Store] that outlives the loss of any one, with no master.
//
// # Files
//
// A file is written to as many members as it has replicas, starting at one picked by a hash of its name, and a sync
// succeeds only on all of them. Any replica therefore has every synced byte, and a client that has heard from all but
// replicas-1 members has seen every file. Files need no agreement, since names are never reused: one that comes back
// with a stale member is an orphan. Beside each closed replica lie its checksums, which only [Array.Repair] reads.
//
// # Registers
//
// A register is single-value Paxos that is run again for every change (CASPaxos). Each member is an acceptor with no
// process: its state is the name of a [register.Cells] directory, which a client advances by rename. A change takes
// three rounds:
//
//  1. Read every member's state.
//  2. Promise: swap each state for one with a higher ballot. With a majority, adopt the version that they accepted last.
//  3. Accept: swap each promised state for one with the new version, or with the adopted one if that is not the old one.
//
// A read is the first round alone if a majority shows the same accepted ballot, and a change to nothing if not.
//
// Dropping a register accepts a tombstone. Only once all members have it is the register forgotten: first each member
// is set to have accepted nothing, and when all are, their states are removed. No delayed call can then bring back an
// old version, because every promise and every acceptance is a rename from a name that is never used again, and that
// existed before its round's first promise. The one step that has no such name creates an empty state, which says
// no more than its absence does.
//
// # Members
//
// A member is known by its marker. Each change, and each answer that something is missing, is checked against the
// marker in the same step (see [Mount]), so an empty mount point is neither written to nor believed. A member that
// fails, or lags far behind the others, is left out until a probe in the background finds it well, unless a call
// cannot do without it.
package array
