// Package lun makes a disk out of files that can never be changed.
//
// A Pool is the LUNs of one store. An open LUN has three layers, and a block's newest copy is in the first that has it:
//
//   - Staged writes, in a memory-mapped ring in the state directory. Each has a sequence number.
//   - Logged blocks, in log files in the store, found through an index.
//   - Chunk files, one for each written chunk of the disk, found through the table.
//
// Staged writes become log records, strictly in the order of their numbers. Writes that fill a chunk are uploaded as a
// chunk file, and their record holds only the change to the table. A record takes effect once it is synced and the
// gateway has seen that it still owns the LUN. In the background, logged blocks are merged into new chunk files, and
// files that nothing needs are deleted.
//
// This package is only the face. The work is done by the packages under internal, each of which owns its state and its
// lock; parts.go wires them together. docs/architecture.md introduces them, and docs/format.md gives the bytes.
package lun
