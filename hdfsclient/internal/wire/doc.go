// Package wire holds the protocol buffer messages of HDFS that this client uses, as plain structs.
//
// A field's tag gives its number, as in `pb:"3"`. Hadoop's messages are proto2 and most fields are required, so a
// zero value is sent unless the tag says "opt"; a nil pointer is never sent. "zigzag" marks sint32 and sint64.
// Unknown fields are skipped. Names follow Hadoop's .proto files, less the suffix "Proto".
//
// Generated code would register the same names as colinmarc/hdfs does, and the two could not share a program.
package wire
