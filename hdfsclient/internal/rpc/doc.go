// Package rpc speaks Hadoop's RPC protocol.
//
// A Conn carries one call at a time, read by the goroutine that made it. That is the shortest path for a quick
// call, and since a NameNode hands each call a connection of its own, a slow call holds up no other.
//
// A NameNode repeats a call until it has an answer: across lost connections, restarts, failovers and safe mode.
// Each repetition carries the same client and call ID. By those the server's retry cache, which is kept in the edit
// log, recognises a change that it has made already, and answers as it did the first time.
package rpc
