// Package chunkmap is a LUN's table of chunk files, kept on memory-mapped pages of NVRAM or of an ordinary file.
//
// The table is a copy of what the store says, which makes a restart fast and keeps the Go heap small. It may
// therefore lose a record, but must never make one up: whatever fails its checksum is dropped when the table opens.
//
// # Pages and records
//
// Chunks are grouped in regions of 127. A region that has a record owns one page of 128 slots, so there is always
// a free slot in which to write a record's next version. An emptied page is handed to the next new region. The
// index from region to page is in ordinary memory, and is rebuilt by one scan; an LRU holds hot entries.
//
// A record is written out of place, and becomes valid with the one 8-byte store that sets its commit flag. Only
// then is the flag of its previous version cleared. A crash in between leaves both; as the change had not
// returned, either may stay. A change that fits in the commit word is made in place.
//
// The label's epoch or position changes in place too: first the check word is made to accept both the old and the
// new label, then the field is stored. Any longer change, such as a name, goes through the undo record.
//
// # What a crash leaves
//
// If the process dies, every change that returned is kept. So it is after a power cut on DAX, where each step is
// written back and fenced. Elsewhere the kernel writes pages when it likes, and Sync is the point of durability:
// a chunk that was changed since has one of the entries that it had since, or none, and the label may be ahead of
// the records or behind them. A caller that did not see a clean Close must check the table against the store.
//
// # Format, version 1
//
// Numbers are little-endian, a page is 4096 bytes, and checksums are CRC-32C. Page 0 is the header:
//
//	offset  bytes
//	     0      8  "hdfslunT"
//	     8      8  the format's version
//	    16      4  the number of pages, with this one; more than that are ignored
//	    20      4  its complement
//	    64    4+4  check word: two checksums, of which the label must match one
//	    72    288  label: epoch (8), position (8), LUN (16), length of the name (1), name padded with zeros (255)
//	   512      4  undo record: commit flag in bit 0, and above it bits 1 to 31 of the checksum of what follows
//	   516      4  zero
//	   520    288  the label to go back to, if the flag is set
//
// Every other page is 128 slots of 32 bytes, whose committed records all belong to one region (chunk / 127):
//
//	offset  bytes
//	     0      4  commit flag in bit 0, and above it bits 1 to 31 of the checksum of bytes 4 to 31
//	     4      4  Entry.Directory
//	     8      8  the chunk's number
//	    16      8  Entry.File
//	    24      4  Entry.Size
//	    28      4  Entry.Blocks
package chunkmap
