// Package fusefs shows HDFS as a local file system, and disks as large files in its root.
//
// # Disks
//
// A [Disk] is a regular file of fixed size that behaves like a block device. The kernel caches nothing of it, so the
// file always agrees with whoever else uses the disk. Disks are a layer over the rest of the mount: requests for them
// never wait for the HDFS tree.
//
// # Names
//
// The kernel knows each HDFS file or directory as a node. A node belongs to one HDFS file: when another client puts a
// different file under the name, that is a new node, and so no page cache or open handle can hold a mix of the two.
// What HDFS said about a node is remembered for each user who asked, and answers that user alone.
//
// # Contents
//
// HDFS can append to a file and can rename one over another, and nothing else. So the handles of a file share one
// content, which is in one of three states:
//
//	clean      HDFS has it all; reads fetch ranges, ahead of a reader that goes in sequence
//	streaming  writes at the end go straight into the HDFS file
//	staged     other writes lie over the stored version in a local sparse file
//
// Settling makes it clean again, at fsync and at close. A stream is closed. A stage is uploaded, with the bytes that
// it did not cover, into a hidden file, and one rename puts that in the old one's place.
//
// # In the same process
//
// A process that serves a mount must not end with one of its files open. The kernel then waits, beyond any signal, for
// an answer to that close from threads that are gone, until someone runs umount -f. Nor should it map such a file, or
// start a child in such a directory: Go cannot stop a thread that waits in those ways, and the server stops with it.
//
// # Parts
//
// The kernel's requests fall into four groups, which requests.go lists. They work on a tree, which keeps the open files
// and joins three parts: people knows who is who, paths calls HDFS, and beneath it nodeTable has the nodes.
//
// # Locks
//
// In the order in which they are taken: content.mu for the bytes of one file; paths.names, shared while a call uses a
// path and exclusive while one changes what paths mean; nodeTable.mu for the nodes, never held across a call to HDFS.
package fusefs
