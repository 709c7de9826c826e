// Package image reads and writes raw disk images in files, block devices and pipes.
//
// An image travels as its size and its runs of data, in rising order. What lies between the runs is zeros, and costs
// nothing where the file can say so: holes are skipped on the way in and left on the way out.
package image

import "bytes"

const (
	blockSize  = 4096
	bufferSize = 1 << 20
)

var zeros [bufferSize]byte

// Put takes one run of data, and does not keep it.
type Put func(offset int64, data []byte) error

// putNonZero passes on the runs of data that are left when its blocks of zeros are taken out.
func putNonZero(put Put, offset int64, data []byte) error {
	start := 0
	for at := 0; ; at += blockSize {
		block := data[min(at, len(data)):min(at+blockSize, len(data))]
		if !bytes.Equal(block, zeros[:len(block)]) {
			continue
		}
		if end := min(at, len(data)); end > start {
			if err := put(offset+int64(start), data[start:end]); err != nil {
				return err
			}
		}
		if len(block) == 0 {
			return nil
		}
		start = at + blockSize
	}
}
