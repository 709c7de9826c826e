// Package iscsitest is an iSCSI initiator for tests.
//
// A Session carries concurrent commands, and ends with an error if the target
// breaks a rule that it checks: sequence numbers, offsets, segment and burst
// lengths, digests. It never reconnects by itself. A Conn is the layer below, for
// tests that send their own PDUs. MemDisk is a disk for a target to serve.
//
// The package shares no code with the target, so that a mistake in the format
// cannot hide by being made on both sides.
package iscsitest
