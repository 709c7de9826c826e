// Package wal writes a LUN's log: it turns staged writes, and the cleaner's changes, into records.
//
// One goroutine sends records to the open log, strictly in order. Another waits for their syncs, and applies each to the
// map once it is durable and the gateway has seen that it still owns the LUN. Nothing else changes the table or the index.
package wal
