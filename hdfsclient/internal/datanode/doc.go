// Package datanode moves a block's bytes to and from DataNodes, by Hadoop's data transfer protocol.
//
// A read asks for an exact range on a kept-alive connection, and lands in the caller's buffer. A Pipeline sends
// packets without waiting, while a goroutine collects the acknowledgements.
//
// The NameNode goes on offering a dead DataNode for ten minutes, so the client keeps its own opinion. A Node that
// has failed is a suspect: it is read last and kept out of new pipelines until it answers a probe. Probes also find
// the culprit when a pipeline falls silent, and tell a frozen node from one that is only busy.
package datanode
