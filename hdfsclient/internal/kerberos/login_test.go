package kerberos

import (
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/iana/etypeID"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

var alice = identity{types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, "alice"), "EXAMPLE.ORG"}

// A ticket that was renewed is in memory alone: the one in the cache has run out.
func TestARenewedTicketOutlivesAFailedRequest(t *testing.T) {
	l := &Login{
		source:   Source{Cache: filepath.Join(t.TempDir(), "cache")},
		config:   config.New(), // names no KDC
		id:       alice,
		services: map[string]ticket{},
		tgt: ticket{
			Ticket: messages.Ticket{SName: alice.tgs()},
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
