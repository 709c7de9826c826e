// Package target is an iSCSI target (RFC 7143) that shows any block device as
// a SCSI disk (SPC-4, SBC-3).
//
// A [Server] serves one [Config] on any number of listeners. The configuration
// is a plain value that [Server.Configure] replaces as a whole, while sessions
// go on. Each [Target] in it has LUNs, and each [LUN] shows a [Disk]: four
// methods, beside which the server looks for [ThinDisk], [AtomicDisk],
// [FastDisk], [CachingDisk] and [ReservationDisk], and advertises only what the
// disk can do.
//
// # What initiators can rely on
//
// A write with FUA, and SYNCHRONIZE CACHE, are answered only after the disk's
// Flush has returned. Commands that overlap, where one of them writes, reach
// the disk one after the other, whichever sessions they come from. That makes
// COMPARE AND WRITE atomic, and keeps the write of an aborted command or a lost
// session from landing after a newer one. A disk that stalls holds up its own
// commands only: pings and task management are still answered. After
// [Options.StallLimit] those commands get the status BUSY, which initiators
// retry, unless a second run would have another outcome than the first.
//
// # Several servers
//
// Nothing that an initiator sees of a LUN depends on the server's address.
// Identifiers derive from [LUN.ID], every portal is in portal group 1, and
// persistent reservations are stored on the disk under the initiator's name and
// ISID. So a disk can move to another server, and the one that does not have it
// sets [Target.Standby] to send initiators there.
package target
