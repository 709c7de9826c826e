// Package statedir looks after the gateway's own directory: its lock, its control socket, and its memory of LUNs.
//
//	control.sock             where the running daemon takes commands
//	last-store               the store that was last served from here
//	known-luns/STORE/NAME    an empty file for each LUN that a store is known to have; STORE is a hash of its location
//	deleted-luns/STORE/NAME  likewise for each that was deleted or renamed
//	blank-luns/STORE/ID      likewise for each that serve made by itself, until it is written
//	luns/                    rings and tables, which belong to package lun
//
// Nothing in the directory is trusted. The lock is on the directory itself, so no file can stand in its way, and
// whatever lies under one of the names above and does not fit is ignored or replaced.
package statedir
