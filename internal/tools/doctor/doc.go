// Package doctor tests a gateway's set-up before it is trusted.
//
// Run goes through the store from the outside in (configuration, credentials, NameNode, DataNodes, permissions, room,
// a real synced write) and stops where nothing further could work. It then looks at this machine. Each check adds one
// Finding, and one that is not OK says what to do. A Failure means that serve would not work; a Warning, that it would
// work with a risk.
//
// The doctor changes nothing: it makes no directory, takes no lock and opens no LUN. It writes one small file, in the
// store's directory or the nearest one above it, and removes it.
package doctor
