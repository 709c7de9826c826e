// Package nasstore keeps LUNs in one directory, or in an array of directories on independent NAS mounts.
//
// Both ask of a file system only what NFS gives: exclusive create, atomic rename and fsync. They take no locks, and
// refresh the client's cached attributes wherever an answer depends on them. A system call on a hung mount cannot be
// interrupted, so each runs in a goroutine of its own, on buffers of its own, and is abandoned when its time is up.
//
// A mount can go at any moment, and leave an empty directory at its path. So each call opens the directory once, checks
// through that descriptor that it is the store's, and resolves every name from it.
//
// A [Dir] is as durable as its file system. An [Array] keeps each file on several members and each register on a
// majority, with no master and no server. docs/nas.md describes how to run both, and what they store.
package nasstore
