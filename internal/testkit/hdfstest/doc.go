// Package hdfstest gives tests real Apache Hadoop, by way of scripts/hadoop-cluster.
//
// Most tests use the Shared cluster, each in a TempDir of its own. A test that harms a cluster, or needs one of
// another shape, Starts a private one. That costs several seconds, so group such cases as subtests of one test.
//
// Every cluster is lived in: it has a sticky /tmp and other users' private directories. Tests act as the ordinary
// User, under whose home a default ACL and a name quota apply. Only set-up uses the Superuser.
//
// Each cluster has a watchdog that takes it down when the test process ends, however it ends.
package hdfstest
