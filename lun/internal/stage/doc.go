// Package stage holds the writes that the store does not have yet, in a ring in the state directory.
//
// Each write gets a sequence number. Writers use a [Stage]. The log takes the writes out strictly in order, through its
// [Feed], and readers see them through its [Overlay]. Consecutive writes that fill a chunk are uploaded as a chunk file,
// and the log then gets only the change to the table.
package stage
