package kerberos

import (
	"context"
	"crypto/rand"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/jcmturner/gokrb5/v8/crypto"
	"github.com/jcmturner/gokrb5/v8/iana"
	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/keyusage"
	"github.com/jcmturner/gokrb5/v8/iana/msgtype"
	"github.com/jcmturner/gokrb5/v8/iana/patype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

// The two exchanges of RFC 4120, sections 3.1 and 3.3.

func (s settings) newRequest(kind int, realm string, service types.PrincipalName, ciphers []int32) messages.KDCReqFields {
	var nonce [4]byte
	rand.Read(nonce[:])
	return messages.KDCReqFields{PVNO: iana.PVNO, MsgType: kind, ReqBody: messages.KDCReqBody{
		KDCOptions: types.NewKrbFlags(), Realm: realm, SName: service, EType: ciphers,
		Till: time.Now().UTC().Add(s.lifetime()), Nonce: int(binary.BigEndian.Uint32(nonce[:]) >> 1),
	}}
}

// logIn gets a ticket-granting ticket for the holder of some keys, of which the newest come first.
func (s settings) logIn(ctx context.Context, id identity, kt *keytab.Keytab) (ticket, error) {
	keys, ciphers := keysOf(kt, id), s.ciphers("default_tkt_enctypes")
	keys = slices.DeleteFunc(keys, func(key types.EncryptionKey) bool { return !slices.Contains(ciphers, key.KeyType) })
	if len(keys) == 0 {
		return ticket{}, fmt.Errorf("it has no AES, 3DES or RC4 key that %s permits; see klist -ke", s.files)
	}
	// The KDC answers under the first type for which it has a key, so those in the keytab come first.
	var held, others []int32
	for _, cipher := range ciphers {
		if slices.ContainsFunc(keys, func(key types.EncryptionKey) bool { return key.KeyType == cipher }) {
			held = append(held, cipher)
		} else {
			others = append(others, cipher)
		}
	}
	req := messages.ASReq{KDCReqFields: s.newRequest(msgtype.KRB_AS_REQ, id.realm, tgs(id.realm), append(held, others...))}
	if req.ReqBody.CName = id.name; s.flag("canonicalize", false) {
		types.SetFlag(&req.ReqBody.KDCOptions, flags.Canonicalize)
	}
	reply, err := s.ask(ctx, id.realm, &req)
	if refusal, ok := errors.AsType[messages.KRBError](err); ok && refusal.ErrorCode == errorcode.KDC_ERR_PREAUTH_REQUIRED {
		if req.PAData, err = timestamp(keys, refusal); err == nil {
			reply, err = s.ask(ctx, id.realm, &req)
		}
	}
	var rep messages.ASRep
	if err == nil {
		err = rep.Unmarshal(reply)
	}
	if err != nil {
		return ticket{}, err
	}
	return open(rep.KDCRepFields, req.ReqBody.Nonce, keyusage.AS_REP_ENCPART, keys...)
}

func (s settings) ask(ctx context.Context, realm string, req interface{ Marshal() ([]byte, error) }) ([]byte, error) {
	request, err := req.Marshal()
	if err != nil {
		return nil, err
	}
	return s.send(ctx, realm, request)
}

// timestamp proves one of the keys, of a type that the KDC has asked for if it names any.
func timestamp(keys []types.EncryptionKey, demand messages.KRBError) (types.PADataSequence, error) {
	var hints, proof types.PADataSequence
	_ = hints.Unmarshal(demand.EData) // without hints the first key is as good as any
	key := keys[0]
	for _, hint := range hints {
		if hint.PADataType == patype.PA_FX_COOKIE { // RFC 6113, section 5.2
			proof = append(proof, hint)
		}
		wanted, _ := hint.GetETypeInfo2()
		for _, w := range slices.Backward(wanted) {
			if i := slices.IndexFunc(keys, func(k types.EncryptionKey) bool { return k.KeyType == w.EType }); i >= 0 {
				key = keys[i]
			}
		}
	}
	now, err := types.GetPAEncTSEncAsnMarshalled()
	if err != nil {
		return nil, err
	}
	sealed, err := crypto.GetEncryptedData(now, key, keyusage.AS_REQ_PA_ENC_TIMESTAMP, 0)
	if err != nil {
		return nil, err
	}
	value, err := sealed.Marshal()
	return append(proof, types.PAData{PADataType: patype.PA_ENC_TIMESTAMP, PADataValue: value}), err
}

// grant asks the realm that a ticket-granting ticket is for. With flags.Canonicalize, and for another realm's
// ticket-granting service, the answer may be a ticket for a realm that is nearer to the goal.
func (s settings) grant(ctx context.Context, tgt ticket, service types.PrincipalName, options ...int) (ticket, error) {
	ciphers := s.ciphers("default_tgs_enctypes")
	if !isTGS(service) { // the other types have wrap tokens of their own
		if ciphers = slices.DeleteFunc(ciphers, func(t int32) bool { return !slices.Contains(aes, t) }); len(ciphers) == 0 {
			ciphers = aes
		}
	}
	req := messages.TGSReq{KDCReqFields: s.newRequest(msgtype.KRB_TGS_REQ, tgt.grants(), service, ciphers)}
	types.SetFlags(&req.ReqBody.KDCOptions, options)
	proof, err := tgt.vouchFor(req.ReqBody)
	if err != nil {
		return ticket{}, err
	}
	req.PAData = types.PADataSequence{{PADataType: patype.PA_TGS_REQ, PADataValue: proof}}
	reply, err := s.ask(ctx, tgt.grants(), &req)
	var rep messages.TGSRep
	if err == nil {
		err = rep.Unmarshal(reply)
	}
	if err != nil {
		return ticket{}, err
	}
	return open(rep.KDCRepFields, req.ReqBody.Nonce, keyusage.TGS_REP_ENCPART_SESSION_KEY, tgt.key)
}

func (t ticket) vouchFor(body messages.KDCReqBody) ([]byte, error) {
	cipher, err := crypto.GetEtype(t.key.KeyType)
	if err != nil {
		return nil, err
	}
	text, err := body.Marshal()
	if err != nil {
		return nil, err
	}
	authenticator, err := types.NewAuthenticator(t.client.realm, t.client.name)
	if err != nil {
		return nil, err
	}
	authenticator.Cksum.CksumType = cipher.GetHashID()
	authenticator.Cksum.Checksum, err = cipher.GetChecksumHash(t.key.KeyValue, text, keyusage.TGS_REQ_PA_TGS_REQ_AP_REQ_AUTHENTICATOR_CHKSUM)
	if err != nil {
		return nil, err
	}
	req, err := messages.NewAPReq(t.Ticket, t.key, authenticator)
	if err != nil {
		return nil, err
	}
	return req.Marshal()
}

// leastSealed is longer than any cipher's confounder and checksum, on less than which gokrb5 panics.
const leastSealed = 48

// open checks that a reply is the KDC's answer to the request with that nonce.
func open(rep messages.KDCRepFields, nonce int, usage uint32, keys ...types.EncryptionKey) (ticket, error) {
	for _, key := range keys {
		if key.KeyType != rep.EncPart.EType || len(rep.EncPart.Cipher) < leastSealed {
			continue
		}
		var part messages.EncKDCRepPart
		if plain, err := crypto.DecryptEncPart(rep.EncPart, key, usage); err != nil || part.Unmarshal(plain) != nil {
			continue
		}
		if part.Nonce != nonce || len(rep.Ticket.SName.NameString) == 0 || len(rep.CName.NameString) == 0 {
			return ticket{}, errors.New("the KDC's answer is not to this request")
		}
		return ticket{rep.Ticket, identity{rep.CName, rep.CRealm}, part.Key, part.EndTime, part.RenewTill}, nil
	}
	return ticket{}, fmt.Errorf("no key opens the KDC's answer, of encryption type %d; the keytab may be out of date", rep.EncPart.EType)
}
