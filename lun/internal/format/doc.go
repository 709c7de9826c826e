// Package format encodes and decodes everything that a LUN keeps in its store. docs/format.md gives it to the byte.
//
// Two ideas run through it. Every checksum is bound to the LUN that made the file, to the file, and to the position
// in the disk or the file, so the right bytes in the wrong place are as invalid as the wrong bytes. And whatever
// describes data, rather than being data, is stored as twins, so that one flipped bit never costs more than one block.
//
// Decoders trust nothing: no length sets an allocation before it is checked against the bytes at hand.
package format
