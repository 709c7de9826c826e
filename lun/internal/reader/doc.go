// Package reader gets blocks out of the files that hold them.
//
// A [Fetcher] reads the blocks of a view, and says of each whether it is right, damaged or out of reach. What to do
// about that is its caller's choice. A [Disk] serves requests: it adds the staged writes, the cache and read-ahead, and
// waits for a file that is out of reach.
package reader
