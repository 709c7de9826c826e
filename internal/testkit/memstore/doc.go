// Package memstore is a [store.Tree] in memory that fails on demand, for crash simulations.
//
// [Servers] is the shared state, and each [Client] is one process's connection to it. Every call of a client is an
// [Op], which meets a [Fate]: the one that the client's hook chooses, or else one drawn from its seeded [Plan].
//
//	servers := memstore.New(seed)
//	client := servers.Client(seed)
//	client.SetPlan(memstore.Plan{Fail: 0.01, LoseReply: 0.01, Late: 0.01})
//	st := register.Over(client)
//
// It is as unkind as HDFS may be. Readers see bytes that are not yet synced, and a power cut or a Release may then take
// those away, or zero some of their sectors. A file stays writable after it is renamed or removed. An open file is
// charged at its MaxSize. A sync takes effect only when it is waited for. There are no checksums.
//
// The package blocks only on channels and timers, so it works in a testing/synctest bubble.
package memstore
