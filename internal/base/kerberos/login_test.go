package kerberos

import (
	"encoding/binary"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

var alice = identity{types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, "alice"), "EXAMPLE.ORG"}

func noKDC(t *testing.T) settings {
	t.Setenv("KRB5_CONFIG", write(t, filepath.Join(t.TempDir(), "krb5.conf"), "[libdefaults]\ndns_lookup_kdc = false\n"))
	conf, err := loadSettings()
	must(t, err)
	return conf
}

// A ticket that was renewed is in memory alone: the one in the cache has run out.
func TestARenewedTicketOutlivesAFailedRequest(t *testing.T) {
	l := &Login{
		source:   Source{Cache: filepath.Join(t.TempDir(), "cache")},
		conf:     noKDC(t),
		id:       alice,
		services: map[string]ticket{},
		tgt: ticket{
			Ticket: messages.Ticket{SName: tgs(alice.realm)},
			key:    types.EncryptionKey{KeyType: etypeID.AES256_CTS_HMAC_SHA1_96, KeyValue: make([]byte, 32)},
			end:    time.Now().Add(time.Hour),
		},
	}
	for try := range 2 {
		if _, err := l.ticketFor(t.Context(), "nn/host"); err == nil || !strings.Contains(err.Error(), "get a ticket for nn/host") {
			t.Fatalf("try %d did not turn to the KDC: %v", try, err)
		}
	}
}

// cacheOf writes alice's ticket cache. Its ticket-granting ticket says inside that it is for service.
func cacheOf(t *testing.T, service types.PrincipalName, key types.EncryptionKey) Source {
	b := []byte{5, 4, 0, 0}
	number := func(n int) { b = binary.BigEndian.AppendUint32(b, uint32(n)) }
	data := func(p []byte) { number(len(p)); b = append(b, p...) }
	for _, name := range []types.PrincipalName{alice.name, alice.name, tgs(alice.realm)} {
		number(int(name.NameType))
		number(len(name.NameString))
		for _, part := range append([]string{alice.realm}, name.NameString...) {
			data([]byte(part))
		}
	}
	b = binary.BigEndian.AppendUint16(b, uint16(key.KeyType))
	data(key.KeyValue)
	for _, when := range []int{0, 0, int(time.Now().Add(time.Hour).Unix()), 0} {
		number(when)
	}
	b = append(b, make([]byte, 5+4+4)...) // no flags, addresses or authorization data
	body, err := (&messages.Ticket{TktVNO: 5, Realm: alice.realm, SName: service}).Marshal()
	data(body)
	data(nil)
	path := filepath.Join(t.TempDir(), "cache")
	if err := errors.Join(err, os.WriteFile(path, b, 0o600)); err != nil {
		t.Fatal(err)
	}
	return Source{Cache: path}
}

// The mount reads the cache of each of its users, and must outlive a damaged one.
func TestADamagedTicketIsAnError(t *testing.T) {
	ask := func(service types.PrincipalName, kind int32, size int) error {
		source := cacheOf(t, service, types.EncryptionKey{KeyType: kind, KeyValue: make([]byte, size)})
		l := &Login{source: source, conf: noKDC(t), id: alice, services: map[string]ticket{}}
		_, err := l.fetch("nn/host")
		if !errors.Is(err, ErrCredentials) {
			t.Errorf("a ticket for %v with a key of type %d and %d bytes gives %v", service, kind, size, err)
		}
		return err
	}
	if err := ask(tgs(alice.realm), etypeID.AES256_CTS_HMAC_SHA1_96, 32); !errors.Is(err, ErrKDC) {
		t.Fatalf("a sound ticket did not get as far as the KDC: %v", err)
	}
	_ = ask(types.PrincipalName{}, etypeID.AES256_CTS_HMAC_SHA1_96, 32)
	for kind := range etypeID.RC4_HMAC + 1 {
		for _, size := range []int{0, 1, 16, 24, 32, 33} {
			_ = ask(tgs(alice.realm), kind, size)
		}
	}
}
