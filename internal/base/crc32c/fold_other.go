//go:build !amd64

package crc32c

func copyFolding(_, _ []byte) (sum uint32, n int) { return 0, 0 }
