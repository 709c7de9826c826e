// Package gc deletes the files that nothing needs.
//
// A [Collector] deletes an open LUN's own files as they become obsolete. A sweep finds the rest: those that a crash left,
// and those that snapshots and clones have let go. A sweep always lists the files first, then looks at the live disk, and
// at the catalog last. In that order, a file that moves from one to the next is seen at least once.
package gc
