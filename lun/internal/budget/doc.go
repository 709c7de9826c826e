// Package budget has what the LUNs of one gateway share, and must not each take in full: the store's room and its
// reserve, the memory for staged writes that this reserve covers, and the places for uploads and merges.
package budget
