// Package wire is the byte format of iSCSI (RFC 7143, sections 6 and 11).
//
// A PDU is a 48-byte Header, perhaps more header segments, and a data segment
// padded to four bytes; each of the two parts may be followed by a CRC32C. A
// Reader takes many PDUs from one system call, and a Batch gives many to one.
// Neither allocates once it is warm, and neither knows what a PDU means.
package wire
