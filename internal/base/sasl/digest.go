package sasl

import (
	"bytes"
	"crypto/hmac"
	"crypto/md5"
	"crypto/rand"
	"crypto/rc4"
	"encoding/base64"
	"encoding/binary"
	"errors"
	"fmt"
	"hash"
	"regexp"
	"slices"
	"strings"
)

// Digest is DIGEST-MD5 (RFC 2831). Its algorithms are old, and are what Hadoop speaks.
type Digest struct {
	user, password, uri string
	least               Protection
	cnonce              string

	level    Protection
	secret   []byte // H(A1)
	expected string // the server's proof
	verified bool
}

// NewDigest starts to prove a secret to the service at uri, such as "hdfs/0".
func NewDigest(user string, secret []byte, uri string, least Protection) *Digest {
	password := base64.StdEncoding.EncodeToString(secret)
	return &Digest{user: user, password: password, uri: uri, least: least, cnonce: rand.Text()}
}

var directive = regexp.MustCompile(`([a-z-]+)=(?:"([^"]*)"|([^,]*))`)

var qopNames = []string{Authentication: "auth", Integrity: "auth-int", Privacy: "auth-conf"}

// Step implements Mechanism.
func (d *Digest) Step(challenge []byte) ([]byte, error) {
	got := map[string]string{"qop": "auth"}
	for _, m := range directive.FindAllStringSubmatch(string(challenge), -1) {
		got[m[1]] = m[2] + m[3]
	}
	if d.secret != nil {
		if d.verified = hmac.Equal([]byte(got["rspauth"]), []byte(d.expected)); !d.verified {
			return nil, errors.New("the server does not know the token's secret")
		}
		return nil, nil
	}
	for name := range strings.SplitSeq(got["qop"], ",") {
		d.level = max(d.level, Protection(slices.Index(qopNames, strings.TrimSpace(name))))
	}
	if err := Agree(d.level, d.least); err != nil {
		return nil, err
	}
	realm, nonce := got["realm"], got["nonce"]
	d.secret = sum(string(sum(d.user, ":", realm, ":", d.password)), ":", nonce, ":", d.cnonce)
	d.expected = d.proof("", nonce)
	response := fmt.Sprintf(`charset=utf-8,username="%s",realm="%s",nonce="%s",nc=00000001,cnonce="%s",digest-uri="%s",response=%s,qop=%s`,
		d.user, realm, nonce, d.cnonce, d.uri, d.proof("AUTHENTICATE", nonce), qopNames[d.level])
	if d.level == Privacy {
		if !slices.Contains(strings.Split(got["cipher"], ","), "rc4") {
			return nil, fmt.Errorf("the server offers the ciphers %q, and not rc4", got["cipher"])
		}
		response += `,cipher="rc4"`
	}
	return []byte(response), nil
}

// proof is the response-value of section 2.1.2.1.
func (d *Digest) proof(method, nonce string) string {
	a2 := method + ":" + d.uri
	if d.level > Authentication {
		a2 += ":00000000000000000000000000000000"
	}
	return fmt.Sprintf("%x", sum(fmt.Sprintf("%x:%s:00000001:%s:%s:%x", d.secret, nonce, d.cnonce, qopNames[d.level], sum(a2))))
}

func sum(parts ...string) []byte {
	s := md5.Sum([]byte(strings.Join(parts, "")))
	return s[:]
}

// Layer implements Mechanism.
func (d *Digest) Layer() (Layer, error) {
	if !d.verified {
		return nil, errors.New("the server did not prove that it knows the token's secret")
	}
	if d.level == Authentication {
		return nil, nil
	}
	return &digestLayer{out: d.direction("client-to-server"), in: d.direction("server-to-client")}, nil
}

// direction derives the keys of sections 2.3 and 2.4.
func (d *Digest) direction(name string) direction {
	dir := direction{mac: hmac.New(md5.New, sum(string(d.secret), "Digest session key to ", name, " signing key magic constant"))}
	if d.level == Privacy {
		dir.cipher, _ = rc4.NewCipher(sum(string(d.secret), "Digest H(A1) to ", name, " sealing key magic constant")) // 16 bytes are a valid key
	}
	return dir
}

type digestLayer struct{ out, in direction }

type direction struct {
	mac    hash.Hash
	cipher *rc4.Cipher // nil without privacy
	seq    uint32
}

// A token ends with a MAC, and then in the clear a version and a sequence number.
const (
	macSize     = 10
	clearSize   = 6
	trailerSize = macSize + clearSize
)

func (d *direction) trailer(message []byte) []byte {
	seq := binary.BigEndian.AppendUint32(nil, d.seq)
	d.seq++
	d.mac.Reset()
	d.mac.Write(seq)
	d.mac.Write(message)
	return append(append(d.mac.Sum(nil)[:macSize], 0, 1), seq...)
}

func (d *direction) crypt(token []byte) {
	if d.cipher != nil {
		sealed := token[:len(token)-clearSize]
		d.cipher.XORKeyStream(sealed, sealed)
	}
}

func (l *digestLayer) Wrap(message []byte) ([]byte, error) {
	token := slices.Concat(message, l.out.trailer(message))
	l.out.crypt(token)
	return token, nil
}

// ErrTampered reports a protected message that was changed, repeated or reordered on its way.
var ErrTampered = errors.New("a protected message failed its check")

func (l *digestLayer) Unwrap(token []byte) ([]byte, error) {
	if len(token) < trailerSize {
		return nil, ErrTampered
	}
	token = bytes.Clone(token)
	l.in.crypt(token)
	message := token[:len(token)-trailerSize]
	if !hmac.Equal(token[len(message):], l.in.trailer(message)) {
		return nil, ErrTampered
	}
	return message, nil
}
