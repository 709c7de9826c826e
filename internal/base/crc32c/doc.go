// Package crc32c checksums data while it copies it.
//
// A block is copied and checksummed each time it enters or leaves a stored frame. Both steps wait for memory rather
// than for the processor, so one pass costs far less than two. Processors with VPCLMULQDQ make that pass by carry-less
// multiplication; all others copy, and then use package crc32.
package crc32c
