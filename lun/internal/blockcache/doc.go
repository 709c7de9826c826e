// Package blockcache keeps recently read blocks of immutable files in memory.
//
// A key names bytes that never change, so nothing is ever invalidated: blocks of deleted files just age out.
//
// A new block is on probation, in a queue. When it reaches the end it is dropped, unless it was hit at least twice,
// in which case it joins the protected blocks, which may fill three quarters of the cache and leave it by least
// recent use. A scan hits each block at most once (after read-ahead), so it churns only the queue. A hit on
// probation merely counts; the move happens on a later Put, which is why a hit allocates nothing.
//
// The data is off the Go heap and is mapped as the cache fills. The bookkeeping, about 4% more, is on the heap.
package blockcache
