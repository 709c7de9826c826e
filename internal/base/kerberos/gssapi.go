package kerberos

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/credentials"
	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/crypto/etype"
	"github.com/jcmturner/gokrb5/v8/gssapi"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/spnego"

	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

// holder is all that gokrb5 needs of a client to make a token.
func (t ticket) holder() *client.Client {
	return &client.Client{Credentials: credentials.NewFromPrincipalName(t.client.name, t.client.realm)}
}

// Negotiate returns a SPNEGO token for a service such as "HTTP/host".
func (l *Login) Negotiate(ctx context.Context, service string) ([]byte, error) {
	t, err := l.ticketFor(ctx, service)
	if err != nil {
		return nil, err
	}
	init, err := spnego.NewNegTokenInitKRB5(t.holder(), t.Ticket, t.key)
	if err != nil {
		return nil, err
	}
	return (&spnego.SPNEGOToken{Init: true, NegTokenInit: init}).Marshal()
}

// GSSAPI starts the SASL mechanism of RFC 4752 with a service.
func (l *Login) GSSAPI(ctx context.Context, service string, least sasl.Protection) (sasl.Mechanism, error) {
	t, err := l.ticketFor(ctx, service)
	if err != nil {
		return nil, err
	}
	cipher, err := crypto.GetEtype(t.key.KeyType)
	if err != nil || !slices.Contains(aes, t.key.KeyType) {
		return nil, failure("the session key for %s has encryption type %d; enable AES for that principal", service, t.key.KeyType)
	}
	flags := []int{gssapi.ContextFlagInteg, gssapi.ContextFlagConf, gssapi.ContextFlagSequence, gssapi.ContextFlagReplay}
	token, err := spnego.NewKRB5TokenAPREQ(t.holder(), t.Ticket, t.key, flags, nil)
	if err != nil {
		return nil, err
	}
	m := &mechanism{cipher: cipher, key: t.key.KeyValue, least: least}
	if m.initial, err = token.Marshal(); err != nil {
		return nil, err
	}
	err = token.APReq.DecryptAuthenticator(t.key) // gokrb5 shows its first sequence number in no other way
	m.sendSeq = uint64(token.APReq.Authenticator.SeqNumber)
	return m, err
}

type mechanism struct {
	cipher  etype.EType
	key     []byte
	least   sasl.Protection
	initial []byte

	level            sasl.Protection // None until the server has proved that it has the session key
	sendSeq, recvSeq uint64
}

func (m *mechanism) Step(challenge []byte) ([]byte, error) {
	if initial := m.initial; initial != nil {
		m.initial = nil
		return initial, nil
	}
	offer, err := m.Unwrap(challenge)
	if err != nil {
		return nil, err
	}
	if len(offer) != 4 {
		return nil, fmt.Errorf("the server's offer of protection has %d bytes", len(offer))
	}
	level := sasl.Protection(bits.Len8(offer[0] & 7)) // one bit for each level, the lowest first
	if err := sasl.Agree(level, m.least); err != nil {
		return nil, err
	}
	response, err := m.Wrap([]byte{1 << (level - 1), 1, 0, 0}) // the choice, and a buffer of 64 KiB
	m.level = level
	return response, err
}

func (m *mechanism) Layer() (sasl.Layer, error) {
	switch m.level {
	case sasl.None:
		return nil, errors.New("the server did not prove who it is")
	case sasl.Authentication:
		return nil, nil
	}
	return m, nil
}

// A wrap token's header (RFC 4121, section 4.2.6.2): 05 04, flags, FF, extra count, rotation, sequence number.
const (
	headerSize       = 16
	flagFromAcceptor = 1
	flagSealed       = 2
)

func (m *mechanism) Wrap(message []byte) ([]byte, error) {
	header := binary.BigEndian.AppendUint64([]byte{5, 4, 0, 0xff, 0, 0, 0, 0}, m.sendSeq)
	m.sendSeq++
	if m.level == sasl.Privacy {
		header[2] = flagSealed
		_, sealed, err := m.cipher.EncryptMessage(m.key, slices.Concat(message, header), keyusage.GSSAPI_INITIATOR_SEAL)
		return append(header, sealed...), err
	}
	sum, err := m.cipher.GetChecksumHash(m.key, slices.Concat(message, header), keyusage.GSSAPI_INITIATOR_SEAL)
	binary.BigEndian.PutUint16(header[4:], uint16(len(sum)))
	return slices.Concat(header, message, sum), err
}

func (m *mechanism) Unwrap(token []byte) ([]byte, error) {
	if len(token) <= headerSize || token[0] != 5 || token[1] != 4 || token[2]&flagFromAcceptor == 0 {
		return nil, sasl.ErrTampered
	}
	header, body := bytes.Clone(token[:headerSize]), token[headerSize:]
	extra, rotation := int(binary.BigEndian.Uint16(header[4:])), int(binary.BigEndian.Uint16(header[6:]))%len(body)
	body = slices.Concat(body[rotation:], body[:rotation])
	clear(header[6:8])

	seq := binary.BigEndian.Uint64(header[8:])
	if m.level != sasl.None && seq != m.recvSeq { // the first token sets the count
		return nil, sasl.ErrTampered
	}
	m.recvSeq = seq + 1
	if header[2]&flagSealed != 0 {
		return m.unseal(header, body, extra)
	}
	if m.level == sasl.Privacy || extra > len(body) {
		return nil, sasl.ErrTampered
	}
	message, sum := body[:len(body)-extra], body[len(body)-extra:]
	clear(header[4:6])
	if !m.cipher.VerifyChecksum(m.key, slices.Concat(message, header), sum, keyusage.GSSAPI_ACCEPTOR_SEAL) {
		return nil, sasl.ErrTampered
	}
	return message, nil
}

func (m *mechanism) unseal(header, body []byte, filler int) ([]byte, error) {
	if len(body) < m.cipher.GetConfounderByteSize()+filler+headerSize+m.cipher.GetHMACBitLength()/8 {
		return nil, sasl.ErrTampered
	}
	plain, err := m.cipher.DecryptMessage(m.key, body, keyusage.GSSAPI_ACCEPTOR_SEAL)
	if err != nil || !bytes.HasSuffix(plain, header) {
		return nil, sasl.ErrTampered
	}
	return plain[:len(plain)-headerSize-filler], nil
}
