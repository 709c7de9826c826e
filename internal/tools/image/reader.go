package image

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sys/unix"
)

// Reader is an image that is being read.
type Reader struct {
	// Size is the image's length, or 0 where only reading it to its end will tell.
	Size int64

	file   *os.File
	stream *bufio.Reader // of a file that cannot seek
	head   []byte
}

// Open opens the image at path. "-" is standard input.
func Open(path string) (*Reader, error) {
	r := &Reader{file: os.Stdin}
	var err error
	if path != "-" {
		if r.file, err = os.Open(path); err != nil {
			return nil, err
		}
	}
	if err = r.inspect(); err != nil {
		r.Close()
		return nil, err
	}
	return r, nil
}

func (r *Reader) inspect() error {
	info, err := r.file.Stat()
	if err != nil {
		return err
	}
	if position, err := r.file.Seek(0, io.SeekCurrent); err == nil && position == 0 && hasSize(info) {
		if r.Size, err = r.file.Seek(0, io.SeekEnd); err != nil {
			return err
		}
		r.head = make([]byte, min(r.Size, blockSize))
		if _, err = r.file.ReadAt(r.head, 0); err != nil {
			return err
		}
	} else {
		r.stream = bufio.NewReaderSize(r.file, blockSize)
		head, err := r.stream.Peek(blockSize)
		if err != nil && err != io.EOF {
			return err
		}
		r.head = bytes.Clone(head)
	}
	if len(r.head) == 0 {
		return fmt.Errorf("%s is empty", r.file.Name())
	}
	return nil
}

func isBlockDevice(info fs.FileInfo) bool { return info.Mode().Type() == fs.ModeDevice }
func hasSize(info fs.FileInfo) bool       { return info.Mode().IsRegular() || isBlockDevice(info) }

// Format returns qemu-img's name for the image's format, which is "raw" unless it starts like a container.
func (r *Reader) Format() string {
	for _, known := range []struct {
		format string
		offset int
		magic  string
	}{
		{"qcow2", 0, "QFI\xfb"}, {"qed", 0, "QED\x00"}, {"vhdx", 0, "vhdxfile"}, {"vpc", 0, "conectix"},
		{"vmdk", 0, "KDMV"}, {"vmdk", 0, "COWD"}, {"vmdk", 0, "# Disk DescriptorFile"}, {"vdi", 64, "\x7f\x10\xda\xbe"},
	} {
		if bytes.HasPrefix(r.head[min(known.offset, len(r.head)):], []byte(known.magic)) {
			return known.format
		}
	}
	return "raw"
}

// Copy passes all the data to put, and returns the image's size. It reports how far it has come to progress.
func (r *Reader) Copy(put Put, progress func(done, total int64)) (size int64, err error) {
	buffer := make([]byte, bufferSize)
	for offset := int64(0); ; {
		var data []byte
		if offset, data, err = r.next(offset, buffer); err != nil || len(data) == 0 {
			return offset, err
		}
		if err = putNonZero(put, offset, data); err != nil {
			return 0, err
		}
		offset += int64(len(data))
		progress(offset, r.Size)
	}
}

// next reads the first bytes at or after offset that are not in a hole. At the end it returns the size and no data.
func (r *Reader) next(offset int64, buffer []byte) (int64, []byte, error) {
	if r.stream != nil {
		n, err := io.ReadFull(r.stream, buffer)
		if errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
			err = nil
		}
		return offset, buffer[:n], err
	}
	if start, err := r.file.Seek(offset, unix.SEEK_DATA); err == nil {
		offset = min(start, r.Size)
	} else if errors.Is(err, unix.ENXIO) {
		offset = r.Size
	}
	buffer = buffer[:min(int64(len(buffer)), r.Size-offset)]
	_, err := r.file.ReadAt(buffer, offset)
	if size, _ := r.file.Seek(0, io.SeekEnd); size != r.Size {
		err = fmt.Errorf("%s changed its size while it was read", r.file.Name())
	}
	return offset, buffer, err
}

// Close lets go of the file.
func (r *Reader) Close() error { return r.file.Close() }
