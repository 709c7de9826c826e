package wire

import (
	"bytes"
	"io"
	"slices"
	"testing"
	"testing/iotest"
)

// The first example of RFC 7143, appendix A.4.
func TestDigestOfThirtyTwoZeros(t *testing.T) {
	var b Batch
	var out bytes.Buffer
	b.Add(Digests{Data: true}, new(Header), make([]byte, 32))
	if err := b.Flush(&out); err != nil || !bytes.HasSuffix(out.Bytes(), []byte{0xaa, 0x36, 0x91, 0x8a}) {
		t.Errorf("% x: %v", out.Bytes(), err)
	}
}

func TestPDUsOfAnySizeComeBackHoweverTheStreamIsCut(t *testing.T) {
	sizes := []int{0, 1, 3, 4096, minBuffer - 48, bulk - 1, bulk, 5, 3*bulk + 2, 0, 7}
	payload := func(i int) []byte { return bytes.Repeat([]byte{byte(i + 1)}, sizes[i]) }
	for _, digests := range []Digests{{}, {Header: true}, {true, true}} {
		var b Batch
		var stream bytes.Buffer
		for i := range sizes {
			h := NewHeader(DataIn, Final, uint32(i))
			[]func(Digests, *Header, []byte){b.Add, b.Lend}[i%2](digests, &h, payload(i))
		}
		if size, err := b.Len(), b.Flush(&stream); err != nil || size != stream.Len() || b.Len() != 0 {
			t.Fatalf("wrote %d of %d bytes: %v", stream.Len(), size, err)
		}
		for _, cut := range []func(io.Reader) io.Reader{iotest.OneByteReader, iotest.HalfReader, iotest.DataErrReader} {
			r := NewReader(cut(bytes.NewReader(stream.Bytes())), 1<<20)
			r.Digests = digests
			for i, size := range sizes {
				var h Header
				got := make([]byte, size/(1+i%3)) // some are read only in part
				if err := r.Next(&h); err != nil || h.Tag() != uint32(i) || h.DataLength() != size {
					t.Fatalf("%+v: header %d is % x: %v", digests, i, h, err)
				}
				if err := r.Data(got); err != nil || !bytes.HasPrefix(payload(i), got) {
					t.Fatalf("%+v: the data of PDU %d differs: %v", digests, i, err)
				}
				if i == 4 {
					r.Grow(128 << 10)
				}
			}
		}
	}
}

// Whatever the bytes, the size of the buffer and the cuts must not matter.
func FuzzReader(f *testing.F) {
	f.Add(slices.Concat([]byte{4: 1, 7: 3, 47: 0}, []byte("ahs.abc.")), false, false)
	f.Add(make([]byte, 200), true, true)
	f.Fuzz(func(t *testing.T, input []byte, header, data bool) {
		readAll := func(r *Reader) (all []byte) {
			r.Digests = Digests{header, data}
			for h := new(Header); r.Next(h) == nil; {
				p := make([]byte, h.DataLength())
				if r.Data(p) != nil {
					break
				}
				all = append(append(all, h[:]...), p...)
			}
			return all
		}
		large := NewReader(bytes.NewReader(input), 64<<10)
		large.Grow(8 << 10)
		a, b := readAll(large), readAll(NewReader(iotest.OneByteReader(bytes.NewReader(input)), 64<<10))
		if !bytes.Equal(a, b) || len(a) > len(input) {
			t.Fatalf("% x\n% x", a, b)
		}
	})
}

func FuzzText(f *testing.F) {
	f.Add([]byte("a=0x1f\x00b=0bAAE=\x00c=\x00\x00"))
	f.Fuzz(func(t *testing.T, input []byte) {
		text, err := ParseText(input)
		if err != nil {
			return
		}
		if again, err := ParseText(text.Bytes()); err != nil || !slices.Equal(again, text) {
			t.Fatalf("%q became %q: %v", text, again, err)
		}
		for _, p := range text {
			if n, ok := ParseNumber(p.Value, 1, 100); ok && (n < 1 || n > 100) {
				t.Fatalf("%q is in range as %d", p.Value, n)
			}
			if b, ok := ParseBinary(p.Value); ok {
				if again, _ := ParseBinary(FormatBinary(b)); !bytes.Equal(again, b) {
					t.Fatalf("%q is % x and then % x", p.Value, b, again)
				}
			}
		}
	})
}
