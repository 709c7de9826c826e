package iscsi

import (
	"bytes"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"crypto/subtle"
	"hash"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/target/internal/wire"
)

const maxChallenge = 1024 // RFC 7143, 12.1.3

// chapAlgorithms has the values of CHAP_A, the strongest first.
var chapAlgorithms = []struct {
	number int
	hash   func() hash.Hash
}{{8, func() hash.Hash { return sha3.New256() }}, {7, sha256.New}, {6, sha1.New}, {5, md5.New}}

type authState int

const (
	awaitMethod authState = iota
	awaitAlgorithm
	awaitResponse
	authenticated
)

// authenticator is the security stage of one login (RFC 7143, 12.1.3).
type authenticator struct {
	secrets   Secrets
	state     authState
	hash      func() hash.Hash
	id        byte
	challenge []byte
	proved    Account
}

func (a *authenticator) required() bool  { return len(a.secrets.Incoming) > 0 }
func (a *authenticator) satisfied() bool { return a.state == authenticated || !a.required() }
func (a *authenticator) underWay() bool  { return a.state == awaitAlgorithm || a.state == awaitResponse }

// step takes the security keys of one request.
func (a *authenticator) step(offer wire.Text, answer *wire.Text) error {
	if methods, ok := offer.Get("AuthMethod"); ok {
		if err := a.chooseMethod(methods, answer); err != nil {
			return err
		}
	}
	algorithms, hasAlgorithms := offer.Get("CHAP_A")
	switch {
	case a.state == awaitAlgorithm && hasAlgorithms:
		return a.sendChallenge(algorithms, answer)
	case a.state == awaitResponse:
		if err := a.verify(offer); err != nil {
			return err
		}
		return a.proveTarget(offer, answer)
	}
	return nil
}

func (a *authenticator) chooseMethod(methods string, answer *wire.Text) error {
	method := "None"
	if a.required() {
		method, a.state = "CHAP", awaitAlgorithm
	}
	if choose(methods, method) != method {
		return refuse(statusAuthentication, "the initiator does not offer AuthMethod=%s, which is what is configured", method)
	}
	answer.Add("AuthMethod", method)
	return nil
}

func (a *authenticator) sendChallenge(offered string, answer *wire.Text) error {
	for _, algorithm := range chapAlgorithms {
		isIt := func(s string) bool {
			_, ok := wire.ParseNumber(s, algorithm.number, algorithm.number)
			return ok
		}
		if !slices.ContainsFunc(strings.Split(offered, ","), isIt) {
			continue
		}
		random := make([]byte, 1+algorithm.hash().Size())
		_, _ = rand.Read(random) // never fails
		a.state, a.hash, a.id, a.challenge = awaitResponse, algorithm.hash, random[0], random[1:]
		answer.Add("CHAP_A", strconv.Itoa(algorithm.number))
		answer.Add("CHAP_I", strconv.Itoa(int(a.id)))
		answer.Add("CHAP_C", wire.FormatBinary(a.challenge))
		return nil
	}
	return refuse(statusAuthentication, "the initiator offers none of MD5, SHA-1, SHA-256 and SHA3-256 for CHAP")
}

func (a *authenticator) response(id byte, secret string, challenge []byte) []byte {
	h := a.hash()
	h.Write(slices.Concat([]byte{id}, []byte(secret), challenge))
	return h.Sum(nil)
}

func (a *authenticator) verify(offer wire.Text) error {
	user, _ := offer.Get("CHAP_N")
	value, _ := offer.Get("CHAP_R")
	response, ok := wire.ParseBinary(value)
	for _, account := range a.secrets.Incoming {
		if subtle.ConstantTimeCompare(response, a.response(a.id, account.Secret, a.challenge)) == 1 && ok && account.User == user {
			a.state, a.proved = authenticated, account
			return nil
		}
	}
	return refuse(statusAuthentication, "the CHAP user or secret is wrong")
}

// proveTarget answers the initiator's challenge, if it has sent one.
func (a *authenticator) proveTarget(offer wire.Text, answer *wire.Text) error {
	idText, hasID := offer.Get("CHAP_I")
	challengeText, hasChallenge := offer.Get("CHAP_C")
	if !hasID && !hasChallenge {
		return nil
	}
	id, goodID := wire.ParseNumber(idText, 0, 255)
	challenge, goodChallenge := wire.ParseBinary(challengeText)
	own := a.secrets.Outgoing
	switch {
	case !goodID || !goodChallenge || len(challenge) > maxChallenge:
		return refuse(statusAuthentication, "the initiator's CHAP challenge is malformed")
	case own.Secret == "":
		return refuse(statusAuthentication, "the initiator asks for mutual CHAP, and the target has no outgoing secret")
	// Either would let a peer use the target's answers as its own (RFC 7143, 9.2.1).
	case bytes.Equal(challenge, a.challenge):
		return refuse(statusAuthentication, "the initiator sent the target's own CHAP challenge back")
	case slices.ContainsFunc(a.secrets.Incoming, func(in Account) bool { return in.Secret == own.Secret }):
		return refuse(statusAuthentication, "mutual CHAP needs different secrets in the two directions")
	}
	answer.Add("CHAP_N", own.User)
	answer.Add("CHAP_R", wire.FormatBinary(a.response(byte(id), own.Secret, challenge)))
	return nil
}
