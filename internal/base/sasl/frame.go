package sasl

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
)

// ReadFrame reads bytes that follow their 32-bit length. The length alone allocates little.
func ReadFrame(r io.Reader, limit int64) ([]byte, error) {
	var prefix [4]byte
	if _, err := io.ReadFull(r, prefix[:]); err != nil {
		return nil, err
	}
	size := int64(binary.BigEndian.Uint32(prefix[:]))
	if size > limit {
		return nil, fmt.Errorf("the answer starts with %q, which is not Hadoop's protocol", prefix[:])
	}
	if size <= 1<<20 {
		frame := make([]byte, size)
		_, err := io.ReadFull(r, frame)
		return frame, err
	}
	var frame bytes.Buffer
	_, err := io.CopyN(&frame, r, size)
	return frame.Bytes(), err
}
