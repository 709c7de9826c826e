// Package arraytest has only tests: real LUNs on an array whose members are lost, hung and stale.
package arraytest
