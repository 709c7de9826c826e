package format

import (
	"sync"

	"github.com/klauspost/compress/zstd"
)

// The options are fixed and valid, so neither constructor can fail.
var (
	packer = sync.OnceValue(func() *zstd.Encoder {
		e, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedFastest), zstd.WithEncoderCRC(false),
			zstd.WithWindowSize(PackBlocks*BlockSize), zstd.WithAllLitEntropyCompression(true))
		return e
	})
	unpacker = sync.OnceValue(func() *zstd.Decoder {
		d, _ := zstd.NewReader(nil, zstd.WithDecodeAllCapLimit(true), zstd.WithDecoderMaxMemory(1<<20))
		return d
	})
)

// pack appends data compressed, if that saves an eighth of it.
func pack(dst, data []byte) ([]byte, bool) {
	if looksRandom(data) {
		return nil, false
	}
	packed := packer().EncodeAll(data, dst)
	return packed, len(packed)-len(dst) <= len(data)-len(data)/8
}

// looksRandom samples data, to spare the compressor what is encrypted or compressed already. 256 random bytes take
// 162 distinct values, give or take 5; text, code and tables take far fewer.
func looksRandom(data []byte) bool {
	const samples, sampleLen, threshold = 16, 16, 140
	var seen [256]byte
	for i := range samples {
		for _, b := range data[i*(len(data)/samples-1):][:sampleLen] {
			seen[b] = 1
		}
	}
	distinct := 0
	for _, s := range seen {
		distinct += int(s)
	}
	return distinct >= threshold
}

// Unpack decompresses a packed run into dst, which has the run's size.
func Unpack(dst, packed []byte) error {
	out, err := unpacker().DecodeAll(packed, dst[:0:len(dst)])
	if err != nil || len(out) != len(dst) {
		return ErrCorrupt
	}
	return nil
}
