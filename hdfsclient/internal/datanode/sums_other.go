//go:build !amd64

package datanode

// appendSumsByFours leaves all to package crc32.
func appendSumsByFours(b, data []byte) (_, rest []byte) { return b, data }
