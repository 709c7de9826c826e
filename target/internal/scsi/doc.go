// Package scsi is the device server: SPC-4 and SBC-3 over a block device, with
// no knowledge of any transport.
//
// A Medium is one disk, with what all its users share: the order of overlapping
// commands, reservations and mode settings. A Unit shows a medium under a number
// and an identity, a Port is a target's set of units, and a Nexus is one
// session's view of a port, with its unit attentions.
//
// The transport takes a Task through these steps, each of which may end it:
//
//	Nexus.Prepare  decodes the CDB, and says how much data and memory it needs
//	Task.Try       carries it out if that takes no waiting
//	Task.Run       carries it out otherwise
//	Flush          makes it durable if it asked for that, with others if possible
//
// The table in commands.go is the one list of what is supported.
package scsi
