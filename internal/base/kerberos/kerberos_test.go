package kerberos

import (
	"bytes"
	"errors"
	"io"
	"slices"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"

	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

func established(level sasl.Protection) *mechanism {
	return &mechanism{cipher: crypto.Aes128CtsHmacSha96{}, key: bytes.Repeat([]byte{7}, 16), level: level}
}

// fromServer makes an acceptor's first token.
func fromServer(message []byte, sealed bool) []byte {
	m, header := established(sasl.None), append([]byte{5, 4, flagFromAcceptor, 0xff}, make([]byte, 12)...)
	if sealed {
		header[2] |= flagSealed
		_, body, _ := m.cipher.EncryptMessage(m.key, slices.Concat(message, header), keyusage.GSSAPI_ACCEPTOR_SEAL)
		return append(header, body...)
	}
	sum, _ := m.cipher.GetChecksumHash(m.key, slices.Concat(message, header), keyusage.GSSAPI_ACCEPTOR_SEAL)
	header[5] = byte(len(sum))
	return slices.Concat(header, message, sum)
}

func TestAChangedRepeatedOrUnsealedTokenIsRefused(t *testing.T) {
	message := []byte("a secret message")
	refused := func(m *mechanism, token []byte, what string) {
		t.Helper()
		if _, err := m.Unwrap(token); !errors.Is(err, sasl.ErrTampered) {
			t.Fatalf("%s token gives %v", what, err)
		}
	}
	for _, level := range []sasl.Protection{sasl.Integrity, sasl.Privacy} {
		token, m := fromServer(message, level == sasl.Privacy), established(level)
		if got, err := m.Unwrap(token); err != nil || !bytes.Equal(got, message) {
			t.Fatalf("got %q, %v", got, err)
		}
		refused(m, token, "a repeated")
		for i := range token {
			changed := bytes.Clone(token)
			changed[i] ^= 1
			refused(established(level), changed, "a changed")
		}
		if sent, err := m.Wrap(message); err != nil || bytes.Contains(sent, message) != (level == sasl.Integrity) {
			t.Fatalf("%v sends %q, %v", level, sent, err)
		}
	}
	refused(established(sasl.Privacy), fromServer(message, false), "an unsealed")
}

func FuzzUnwrap(f *testing.F) {
	message := []byte("message")
	f.Add(fromServer(message, true))
	f.Add(fromServer(message, false))
	f.Fuzz(func(t *testing.T, token []byte) {
		if got, err := established(sasl.Integrity).Unwrap(token); err == nil && !bytes.Equal(got, message) {
			t.Fatalf("%q was forged", got)
		}
	})
}

func FuzzParseCache(f *testing.F) {
	principal := "\x00\x00\x00\x01\x00\x00\x00\x02\x00\x00\x00\x01R\x00\x00\x00\x06krbtgt\x00\x00\x00\x01R"
	f.Add([]byte("\x05\x04\x00\x00" + principal + principal + principal + "\x00\x12\x00\x00\x00\x00" + string(bytes.Repeat([]byte{1}, 21)) + string(make([]byte, 16))))
	f.Add([]byte("\x05\x03\x00\x00\x00\x01\x7f\xff\xff\xff"))
	f.Fuzz(func(t *testing.T, b []byte) {
		if id, tgt, err := parseCache(b); err == nil && (len(id.name.NameString) == 0 || tgt.end.IsZero()) {
			t.Fatal("a cache with no owner or no ticket passed")
		}
	})
}

func FuzzKCM(f *testing.F) {
	f.Add([]byte("\x00\x00\x00\x05\x00\x00\x00\x00\x00\x00\x00\x00x"))
	f.Fuzz(func(t *testing.T, b []byte) {
		conn := struct {
			io.Reader
			io.Writer
		}{bytes.NewReader(b), io.Discard}
		if reply, err := callKCM(conn, kcmGetDefaultCache, ""); err == nil && !bytes.Contains(b, reply) {
			t.Fatalf("%q came from nowhere", reply)
		}
	})
}

func FuzzKeytab(f *testing.F) {
	kt := keytab.New()
	must(f, kt.AddEntry("nn/host", "R", "password", time.Unix(1, 0), 1, aes[1]))
	b, err := kt.Marshal()
	must(f, err)
	f.Add(b)
	f.Fuzz(func(t *testing.T, b []byte) {
		source := Source{Keytab: write(t, t.TempDir()+"/keytab", string(b))}
		if id, kt, err := source.readKeytab("R"); err == nil && len(keysOf(kt, id)) == 0 {
			t.Fatalf("%s has no key", id)
		}
	})
}

// No answer can pass for the KDC's without its key.
func FuzzReply(f *testing.F) {
	rep := messages.ASRep{KDCRepFields: messages.KDCRepFields{
		PVNO: 5, MsgType: msgtype.KRB_AS_REP, CName: alice.name, Ticket: messages.Ticket{SName: tgs("R")},
		EncPart: types.EncryptedData{EType: aes[1], Cipher: make([]byte, leastSealed)},
	}}
	b, err := rep.Marshal()
	must(f, err)
	f.Add(b)
	f.Fuzz(func(t *testing.T, b []byte) {
		keys := []types.EncryptionKey{{KeyType: aes[1], KeyValue: make([]byte, 16)}, {KeyType: aes[2], KeyValue: make([]byte, 32)}}
		_, _ = timestamp(keys, messages.KRBError{EData: b})
		if rep := new(messages.ASRep); rep.Unmarshal(b) == nil {
			if _, err := open(rep.KDCRepFields, 1, keyusage.AS_REP_ENCPART, keys...); err == nil {
				t.Fatal("it was opened")
			}
		}
	})
}
