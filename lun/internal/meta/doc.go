// Package meta keeps all that is mutable in a store: the catalog of names, snapshots and clones, and each LUN's head,
// which names its owner, checkpoint and logs. Both are registers, and each has a second copy.
//
// Replacing a head's version is what fences an owner. An [Owner] is the only way to change a head or to delete a living
// LUN's files.
package meta
