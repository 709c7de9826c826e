// Package iscsi is the transport: RFC 7143 at error recovery level 0, with one
// connection to a session. What a command means is left to package scsi.
//
// # The life of a command
//
// Each connection has one goroutine that reads. It never waits for a disk or for
// memory, which is why pings and task management are always answered.
//
// A command becomes a task, which waits in turn for a buffer (buffers.go), for
// its data (data_out.go), and for the tasks that must go first (schedule.go).
// Usually nothing is missing when its PDU has been read, and the reader then
// tries it on the spot. A task that must wait for the disk goes to a worker.
// Tasks that only need a flush go to one worker together, when the input runs dry.
//
// Replies are queued (send.go). The reader writes them before it reads again, and
// a worker after its task; whoever finds another writing leaves them to that one.
//
// # Ownership
//
// A conn has three parts: its taskSet, its replies and its watchdog. conn.mu guards
// them, and all else that is shared. A task is busy while the reader or a worker
// uses it without that lock. Aborting a task takes it off the connection's list at
// once, but a busy one is freed by its user, who finds it aborted.
package iscsi
