// Package offheap keeps large, pointer-free data in anonymous mappings.
//
// The garbage collector lets the heap grow to twice what is live, so a gigabyte of index on the heap costs two.
// Here it costs one, a page is resident only once it is touched, and memory goes back to the kernel as soon as the
// data shrinks. The price is that the owner must call Close, and must not keep a slice across a call that resizes.
//
// Buffer is a run of bytes that grows and shrinks. Map is an ordered map of 64-bit numbers in a Buffer. Neither
// locks: readers may run together, and a change must run alone.
package offheap
