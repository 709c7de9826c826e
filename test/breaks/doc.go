// Package breaks proves that the safety tests can fail. It breaks each rule of docs/architecture.md in turn, in an
// overlay that leaves the source as it is, and demands that a test notices. scripts/soak runs it.
package breaks
