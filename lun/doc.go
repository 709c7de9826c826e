// Package lun makes a disk out of files that can never be changed.
//
// A Pool is the LUNs of one store. An open LUN has three layers, and a block's newest copy is in the first that has it:
//
//   - Staged writes, in a memory-mapped ring in the state directory. Each has a sequence number (stage.go).
//   - Logged blocks, in log files in the store, found through an index (state.go).
//   - Chunk files, one for each written chunk of the disk, found through the table.
//
// One goroutine turns staged writes into log records, strictly in the order of their numbers (commit.go). Writes
// that fill a chunk are uploaded as a chunk file, and their record holds only the change to the table (rewrite.go).
// A record takes effect once it is synced and the gateway has seen that it still owns the LUN. Nothing else changes
// the table or the index, so replaying the records over a checkpoint gives the same disk anywhere (replay.go); that
// one mechanism is recovery, the hot standby, and the opening of snapshots and clones.
//
// In the background a cleaner merges logged blocks into new chunk files, so that log files can go (clean.go), and a
// collector deletes files that nothing needs (collect.go, sweep.go).
//
// All that is mutable in the store lives in two kinds of register: each LUN's head, which names its owner, checkpoint
// and logs (owner.go), and the catalog of names, snapshots and clones (catalog.go). Replacing the head's version is
// what fences an owner.
//
// docs/architecture.md derives the rules, and docs/format.md gives the bytes.
package lun
