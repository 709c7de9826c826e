// Package extents answers one question: where does a block live?
//
// A [State] is the table of chunk files and the index of logged blocks. Nothing changes it but records, so a [Replayer]
// arrives at the same disk anywhere: that is recovery, the hot standby, and the opening of snapshots and clones. A [Map]
// is the state of an open LUN, with its lock. A [View] is the answer for some blocks at one moment, and keeps their files
// from being deleted while it is read.
package extents
