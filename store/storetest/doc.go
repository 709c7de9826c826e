// Package storetest checks a back end against the contract of package store.
//
// [Store] and [Tree] are the suites. Each takes a function that makes an empty store and returns a way to connect to
// it, so that a test can play two gateways. The rest are helpers for any test that uses a store.
package storetest
