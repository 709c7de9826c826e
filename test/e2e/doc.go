// Package e2e tests the hdfslun binary as its users meet it: with real HDFS, real signals, the kernel's FUSE and
// ext4, and the initiators of Linux, QEMU and libiscsi. It holds only tests.
//
// Run them through scripts/test, which provides the network namespace that the Linux guest needs:
//
//	scripts/test go ./test/e2e -run TestExt4OverISCSI
//
// The binary is built once, or taken from HDFSLUN_BINARY. The tests share one guest and one plain cluster.
package e2e
