// Package memory hands out the buffers of commands, within a bound.
//
// A Budget is shared by all connections. Each connection draws on it through an
// Account with a smaller limit, so that one slow peer cannot take it all, and
// a part is reserved for accounts that hold little, so that several cannot.
// Buffers come in sizes that are powers of two, are charged at that size, and
// are reused without being cleared.
package memory
