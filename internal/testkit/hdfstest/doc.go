// Package hdfstest gives tests real Apache Hadoop, by way of scripts/hadoop-cluster.
//
// Most tests use the Shared cluster, each in a TempDir of its own. A test that harms a cluster, or needs one of
// another shape, Starts a private one. That costs several seconds, so group such cases as subtests of one test.
//
// Each cluster has a watchdog that takes it down when the test process ends, however it ends.
package hdfstest
