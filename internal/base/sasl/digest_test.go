package sasl

import (
	"bytes"
	"errors"
	"strings"
	"testing"
)

const challenge = `realm="0",nonce="n",qop="auth,auth-int,auth-conf",cipher="3des,rc4",charset=utf-8`

// layers returns the two ends of a protected connection.
func layers(t testing.TB, qop string) (client, server Layer) {
	d := NewDigest("user", []byte("secret"), "hdfs/0", None)
	_, err := d.Step([]byte(`nonce="n",cipher="rc4",qop="` + qop + `"`))
	if _, proofErr := d.Step([]byte("rspauth=" + d.expected)); err != nil || proofErr != nil {
		t.Fatal(err, proofErr)
	}
	if client, err = d.Layer(); err != nil {
		t.Fatal(err)
	}
	return client, &digestLayer{out: d.direction("server-to-client"), in: d.direction("client-to-server")}
}

func TestAServerMustProveItselfAndOfferEnough(t *testing.T) {
	d := NewDigest("user", []byte("secret"), "hdfs/0", Integrity)
	if response, err := d.Step([]byte(challenge)); err != nil || !strings.Contains(string(response), "qop=auth-conf") {
		t.Fatalf("got %s, %v; want the best level", response, err)
	}
	if _, err := d.Layer(); err == nil {
		t.Error("a server passed with no proof")
	}
	if _, err := d.Step([]byte("rspauth=00")); err == nil {
		t.Error("a server passed with a wrong proof")
	}
	if _, err := NewDigest("user", nil, "hdfs/0", Integrity).Step([]byte(`nonce="n",qop="auth"`)); err == nil {
		t.Error("a lower level was accepted")
	}
}

func TestAChangedOrRepeatedTokenIsRefused(t *testing.T) {
	message := []byte("a secret message")
	for _, qop := range []string{"auth-int", "auth-conf"} {
		for i := range len(message) + trailerSize + 1 {
			client, server := layers(t, qop)
			token, _ := server.Wrap(message)
			if bytes.Contains(token, message) != (qop == "auth-int") {
				t.Fatalf("%s gives %q", qop, token)
			}
			if i < len(token) {
				token[i] ^= 1
			} else if got, err := client.Unwrap(token); err != nil || !bytes.Equal(got, message) {
				t.Fatalf("%s: got %q, %v", qop, got, err)
			}
			if _, err := client.Unwrap(token); !errors.Is(err, ErrTampered) {
				t.Fatalf("%s, byte %d: %v", qop, i, err)
			}
		}
	}
}

func FuzzServerBytes(f *testing.F) {
	f.Add([]byte(challenge))
	f.Fuzz(func(t *testing.T, b []byte) {
		d := NewDigest("user", []byte("secret"), "hdfs/0", Integrity)
		if _, err := d.Step(b); err == nil && d.level < Integrity {
			t.Fatal("a lower level was accepted")
		}
		client, _ := layers(t, "auth-conf")
		if _, err := client.Unwrap(b); err == nil {
			t.Fatal("a forged token was accepted")
		}
		if frame, err := ReadFrame(bytes.NewReader(b), 1<<30); err == nil && !bytes.HasPrefix(b[4:], frame) {
			t.Fatal("a frame has bytes that were not sent")
		}
	})
}
