package wire

import (
	"bytes"
	"errors"
	"reflect"
	"strings"
	"testing"
)

func TestTheEncodingIsProtobufs(t *testing.T) {
	got := Append(nil, RPCRequestHeader{Kind: 2, CallID: -3, ClientID: []byte("c"), RetryCount: 150})
	if want := []byte{12, 0x08, 2, 0x10, 0, 0x18, 5, 0x22, 1, 'c', 0x28, 0xac, 2}; !bytes.Equal(got, want) {
		t.Fatalf("got % x, want % x", got, want)
	}
}

var sample = LocatedBlocks{
	Length: 1 << 40, UnderConstruction: true, Erasure: &ErasureCodingPolicy{ID: 2},
	Blocks: []LocatedBlock{{
		Block: ExtendedBlock{Pool: strings.Repeat("p", 20000), ID: -1 << 63}, StorageTypes: []int{1, 0, 2},
		Token: Token{Identifier: []byte{0}, Password: []byte{}}, Nodes: []DatanodeInfo{{Rack: "/r"}, {}},
	}},
}

func TestAMessageSurvivesAndNoPartOfItPasses(t *testing.T) {
	b := Append(nil, &sample)
	var got LocatedBlocks
	if rest, err := Consume(append(b, 7), &got); err != nil || len(rest) != 1 || !reflect.DeepEqual(got, sample) {
		t.Fatalf("got %.20v, %d bytes left, %v", got, len(rest), err)
	}
	if _, err := Consume(b, &Empty{}); err != nil {
		t.Fatalf("unknown fields: %v", err)
	}
	for n := range 100 {
		if _, err := Consume(b[:len(b)-1-n], &got); !errors.Is(err, ErrMalformed) {
			t.Fatalf("%d bytes short: %v", n+1, err)
		}
	}
}

func FuzzConsume(f *testing.F) {
	f.Add(Append(nil, LocatedBlocks{Blocks: []LocatedBlock{{Nodes: []DatanodeInfo{{}}}}, Encryption: &FileEncryptionInfo{}}))
	f.Fuzz(func(t *testing.T, b []byte) {
		var first, second LocatedBlocks
		if _, err := Consume(b, &first); err != nil {
			return
		}
		again := Append(nil, &first)
		if _, err := Consume(again, &second); err != nil || !bytes.Equal(Append(nil, &second), again) {
			t.Fatalf("a message does not survive: %v", err)
		}
	})
}
