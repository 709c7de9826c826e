// Package units reads and writes sizes and times the way people type them.
//
// Every prefix is binary, however it is spelt: 4K, 4KB and 4KiB are all 4,096 bytes. A fraction is allowed and is
// rounded down to a whole byte.
package units
