//go:build !amd64 && !arm64

package cacheline

var instructions []instruction
