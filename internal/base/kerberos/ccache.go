package kerberos

import (
	"encoding/binary"
	"errors"
	"slices"
	"time"

	"github.com/jcmturner/gokrb5/v8/types"
)

// The parser of gokrb5 trusts the lengths in a file, and the mount reads files that any user may have written.

var errCacheFormat = errors.New("not a ticket cache of version 3 or 4")

// cacheReader reads MIT's credential cache format. After an error it yields zeros.
type cacheReader struct {
	b   []byte
	bad bool
}

func (r *cacheReader) take(n uint32) []byte {
	if uint64(n) > uint64(len(r.b)) {
		r.b, r.bad = nil, true
		return make([]byte, 4)
	}
	taken := r.b[:n]
	r.b = r.b[n:]
	return taken
}

func (r *cacheReader) uint16() uint32  { return uint32(binary.BigEndian.Uint16(r.take(2))) }
func (r *cacheReader) uint32() uint32  { return binary.BigEndian.Uint32(r.take(4)) }
func (r *cacheReader) data() []byte    { return r.take(r.uint32()) }
func (r *cacheReader) time() time.Time { return time.Unix(int64(r.uint32()), 0) }

func (r *cacheReader) principal() (name types.PrincipalName, realm string) {
	name.NameType = int32(r.uint32())
	parts := r.uint32()
	realm = string(r.data())
	for ; parts > 0 && !r.bad; parts-- {
		name.NameString = append(name.NameString, string(r.data()))
	}
	return name, realm
}

func (r *cacheReader) skipList() {
	for n := r.uint32(); n > 0 && !r.bad; n-- {
		r.uint16()
		r.data()
	}
}

// asFile returns what a file would hold, for the kinds of cache that keep the same parts elsewhere.
func asFile(principal, tickets []byte) []byte {
	return slices.Concat([]byte{5, 4, 0, 0}, principal, tickets)
}

// parseCache returns a cache's owner with the ticket-granting ticket that lasts longest.
func parseCache(b []byte) (id identity, tgt ticket, err error) {
	r := &cacheReader{b: b}
	version := r.uint16()
	if version == 0x504 {
		r.take(r.uint16())
	} else if version != 0x503 {
		return id, tgt, errCacheFormat
	}
	id.name, id.realm = r.principal()
	var encoded []byte
	for len(r.b) > 0 {
		var t ticket
		t.client.name, t.client.realm = r.principal()
		server, _ := r.principal()
		t.key.KeyType = int32(r.uint16())
		if version == 0x503 {
			r.uint16()
		}
		t.key.KeyValue = r.data()
		r.take(8) // the times of authentication and start
		t.end, t.renewTill = r.time(), r.time()
		r.take(5)    // is_skey and flags
		r.skipList() // addresses
		r.skipList() // authorization data
		body := r.data()
		r.data()
		if slices.Equal(server.NameString, tgs(id.realm).NameString) && t.end.After(tgt.end) {
			tgt, encoded = t, body
		}
	}
	switch {
	case r.bad || len(id.name.NameString) == 0:
		return id, tgt, errCacheFormat
	case encoded == nil:
		return id, tgt, errors.New("it has no ticket-granting ticket")
	}
	if err = tgt.Unmarshal(encoded); err == nil && !isTGS(tgt.SName) { // gokrb5 would panic on it
		err = errors.New("its ticket-granting ticket is damaged")
	}
	return id, tgt, err
}
