// Package admin carries out the commands that manage a store: those on LUNs and snapshots, status and check.
//
// An operation is a typed name, an Op. A command calls it on a Conn, and a Service answers. The Service runs in the
// daemon if there is one, behind the control socket of its state directory, and else in the command's own process,
// behind a socket pair. So there is one path for both, and the only difference is the Service's Host: the daemon,
// which knows the LUNs that are open and attached, or nobody.
//
// Each call has a connection of its own, which carries gob-encoded messages: the request; an image's data, in either
// direction; progress; and last the result or the error. A caller gives up by closing its half. The socket is private
// to its owner and the protocol is private to this program.
package admin
