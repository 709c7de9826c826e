// Package hdfsclient is HDFS made dependable: every call has a deadline, survives a NameNode failover, and either
// gives the right bytes or an error.
//
// It has two faces. [OpenStore] gives a LUN its store in an HDFS directory. A [Client] gives the mount the whole
// namespace, as any number of users.
//
// # Calls
//
// A NameNode call is repeated until it is answered or [Options.Timeout] has passed, under an ID by which the
// NameNode knows a repetition. A lost reply therefore neither makes a change twice nor turns success into an error.
// A call that timed out or was cancelled may still be carried out.
//
// Errors are *fs.PathError. Where HDFS's exception has a meaning in POSIX, errors.Is and errors.As find that
// syscall.Errno; EDQUOT matches ENOSPC too. The errno of a failed socket is never among them.
//
// # Namespaces
//
// A router or a mount table joins namespaces that each number their files for themselves. There a file is found by its
// name and then checked by its ID ([Client.Find]), and a repeated call, which a router may pass on as a new one, looks
// for its own result.
//
// # Reads
//
// A file's block locations are fetched once, and again when a read fails. Replicas are tried in turn, those on
// DataNodes that failed or lagged lately last, and a second is asked when the first is late. The length of a file that
// is still open comes from a replica that states it. If none can, because their DataNodes restarted, the file's lease
// is recovered first.
//
// # Writes
//
// A sync or a close is acknowledged only when every DataNode of the pipeline has fsynced the block, and no pipeline
// is shorter than [Options.MinReplicas]. When a DataNode fails, a [Writer] of the mount rebuilds its pipeline and
// sends again what was not acknowledged. A writer of the store keeps no copy, which makes it faster: it fails, and
// its caller starts another file, which avoids that DataNode.
//
// Each writer holds a lease under a name of its own, so the lease on an abandoned file runs out even while this
// process lives.
package hdfsclient
