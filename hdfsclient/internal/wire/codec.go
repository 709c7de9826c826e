package wire

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"reflect"
	"strconv"
	"strings"
	"sync"

	"google.golang.org/protobuf/encoding/protowire"
)

// ErrMalformed reports bytes that are not the expected message.
var ErrMalformed = errors.New("malformed protocol buffer")

// maxRepeated bounds a list, whose elements may be far larger in memory than on the wire.
const maxRepeated = 1 << 20

type field struct {
	number      protowire.Number
	opt, zigzag bool
}

var layouts sync.Map // reflect.Type to []field, in the struct's order

func fieldsOf(t reflect.Type) []field {
	if known, ok := layouts.Load(t); ok {
		return known.([]field)
	}
	fields := make([]field, t.NumField())
	for i := range fields {
		number, flags, _ := strings.Cut(t.Field(i).Tag.Get("pb"), ",")
		n, err := strconv.Atoi(number)
		if err != nil {
			panic(fmt.Sprintf("wire: %v.%s has no field number", t, t.Field(i).Name))
		}
		fields[i] = field{protowire.Number(n), strings.Contains(flags, "opt"), strings.Contains(flags, "zigzag")}
	}
	layouts.Store(t, fields)
	return fields
}

// Append appends a message, which is a struct or a pointer to one, after its length as a varint.
func Append(b []byte, message any) []byte {
	return appendMessage(b, reflect.Indirect(reflect.ValueOf(message)))
}

func appendMessage(b []byte, v reflect.Value) []byte {
	start := len(b)
	b = append(b, 0)
	for i, f := range fieldsOf(v.Type()) {
		if value := v.Field(i); !f.opt || !value.IsZero() {
			b = f.append(b, value)
		}
	}
	// One byte was left for the length. A long message moves up to make room for more.
	size := len(b) - start - 1
	if extra := protowire.SizeVarint(uint64(size)) - 1; extra > 0 {
		b = append(b, make([]byte, extra)...)
		copy(b[start+1+extra:], b[start+1:])
	}
	binary.PutUvarint(b[start:], uint64(size))
	return b
}

func (f field) append(b []byte, v reflect.Value) []byte {
	switch kind := v.Kind(); {
	case kind == reflect.Pointer && v.IsNil():
		return b
	case kind == reflect.Pointer:
		return f.append(b, v.Elem())
	case kind == reflect.Struct:
		return appendMessage(protowire.AppendTag(b, f.number, protowire.BytesType), v)
	case kind == reflect.String:
		return protowire.AppendString(protowire.AppendTag(b, f.number, protowire.BytesType), v.String())
	case isBytes(v):
		return protowire.AppendBytes(protowire.AppendTag(b, f.number, protowire.BytesType), v.Bytes())
	case kind == reflect.Slice:
		for i := range v.Len() {
			b = f.append(b, v.Index(i))
		}
		return b
	}
	return protowire.AppendVarint(protowire.AppendTag(b, f.number, protowire.VarintType), f.varint(v))
}

func isBytes(v reflect.Value) bool {
	return v.Kind() == reflect.Slice && v.Type().Elem().Kind() == reflect.Uint8
}

func (f field) varint(v reflect.Value) uint64 {
	switch {
	case v.Kind() == reflect.Bool:
		return protowire.EncodeBool(v.Bool())
	case v.CanUint():
		return v.Uint()
	case f.zigzag:
		return protowire.EncodeZigZag(v.Int())
	}
	return uint64(v.Int())
}

// Consume decodes a message that follows its length into the struct at message, and returns the bytes after it.
// The message shares no memory with b.
func Consume(b []byte, message any) (rest []byte, err error) {
	body, n := protowire.ConsumeBytes(b)
	if n < 0 {
		return nil, ErrMalformed
	}
	return b[n:], decode(body, reflect.ValueOf(message).Elem())
}

// maxStreamed bounds a message of the data transfer protocol.
const maxStreamed = 1 << 20

// Reader is a buffered stream.
type Reader interface {
	io.Reader
	io.ByteReader
}

// Read is Consume from a stream.
func Read(r Reader, message any) error {
	size, err := binary.ReadUvarint(r)
	if err != nil {
		return err
	}
	if size > maxStreamed {
		return ErrMalformed
	}
	body := make([]byte, size)
	if _, err := io.ReadFull(r, body); err != nil {
		return err
	}
	return decode(body, reflect.ValueOf(message).Elem())
}

func decode(b []byte, v reflect.Value) error {
	fields := fieldsOf(v.Type())
	for len(b) > 0 {
		number, kind, n := protowire.ConsumeTag(b)
		if n < 0 {
			return ErrMalformed
		}
		size := protowire.ConsumeFieldValue(number, kind, b[n:])
		if size < 0 {
			return ErrMalformed
		}
		for i, f := range fields {
			if f.number == number {
				if err := f.decode(b[n:n+size], kind, v.Field(i)); err != nil {
					return err
				}
				break
			}
		}
		b = b[n+size:]
	}
	return nil
}

func (f field) decode(b []byte, kind protowire.Type, v reflect.Value) error {
	switch {
	case v.Kind() == reflect.Pointer:
		v.Set(reflect.New(v.Type().Elem()))
		return f.decode(b, kind, v.Elem())
	case v.Kind() == reflect.Slice && !isBytes(v):
		n := v.Len()
		if n == maxRepeated {
			return ErrMalformed
		}
		v.Grow(1)
		v.SetLen(n + 1)
		v.Index(n).SetZero()
		return f.decode(b, kind, v.Index(n))
	case kind == protowire.VarintType:
		x, _ := protowire.ConsumeVarint(b)
		return f.setVarint(x, v)
	case kind != protowire.BytesType:
		return ErrMalformed
	}
	b, _ = protowire.ConsumeBytes(b)
	switch v.Kind() {
	case reflect.Struct:
		return decode(b, v)
	case reflect.String:
		v.SetString(string(b))
	case reflect.Slice:
		v.SetBytes(append([]byte{}, b...))
	default:
		return ErrMalformed
	}
	return nil
}

func (f field) setVarint(x uint64, v reflect.Value) error {
	switch {
	case v.Kind() == reflect.Bool:
		v.SetBool(x != 0)
	case v.CanUint():
		v.SetUint(x)
	case !v.CanInt():
		return ErrMalformed
	case f.zigzag:
		v.SetInt(protowire.DecodeZigZag(x))
	default:
		v.SetInt(int64(x))
	}
	return nil
}
