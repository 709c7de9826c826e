package rpc

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

// Auth says who calls: the holder of a token, else a Kerberos principal, else a user who is taken at their word.
type Auth struct {
	Token    wire.Token
	Newest   func() wire.Token // if set, it gives the token for each connection
	Kerberos *kerberos.Login
	User     string // with Kerberos: if set, the user for whom the principal acts

	Least   sasl.Protection
	Pattern string // a glob for the principal that the server must have
	Realm   string // in which that is likely to be
}

func (a Auth) plain() bool { return a.Kerberos == nil && len(a.Token.Identifier) == 0 }

// AuthError reports that the two sides cannot agree on who they are. Trying again is of no use.
type AuthError struct{ error }

func (e *AuthError) Unwrap() error { return e.error }

const maxSASLSteps = 8

func (c *Conn) authenticate(ctx context.Context, addr string, auth Auth) error {
	r, w := c.r, c.w
	send := func(m wire.RPCSasl) error {
		_, err := w.Write(appendFrame(nil, ID{Call: saslCallID, Retry: -1}, &m))
		return err
	}
	receive := func() (m wire.RPCSasl, err error) {
		err = readResponse(r, saslCallID, &m)
		return m, err
	}
	layer, err := negotiate(ctx, addr, auth, func(m wire.RPCSasl) (wire.RPCSasl, error) {
		if err := send(m); err != nil {
			return m, err
		}
		return receive()
	})
	if layer != nil {
		stream := &sasl.Stream{
			Layer: layer,
			Send:  func(token []byte) error { return send(wire.RPCSasl{State: wire.SaslWrap, Token: token}) },
			Receive: func() ([]byte, error) {
				m, err := receive()
				if err != nil { // as text: an answer from outside the layer proves nothing about the call
					return nil, errors.New(err.Error())
				}
				return m.Token, nil
			},
		}
		c.r, c.w = stream, stream
	}
	return err
}

func negotiate(ctx context.Context, addr string, auth Auth, exchange func(wire.RPCSasl) (wire.RPCSasl, error)) (sasl.Layer, error) {
	got, err := exchange(wire.RPCSasl{State: wire.SaslNegotiate})
	if err != nil {
		return nil, err
	}
	mechanism, way, err := choose(ctx, addr, auth, got.Auths)
	if err != nil {
		return nil, &AuthError{err}
	}
	got.Token, way.Challenge = way.Challenge, nil
	next := wire.RPCSasl{State: wire.SaslInitiate, Auths: []wire.SaslAuth{way}}
	for range maxSASLSteps {
		if got.State != wire.SaslSuccess || len(got.Token) > 0 {
			if next.Token, err = mechanism.Step(got.Token); err != nil {
				return nil, &AuthError{err}
			}
		}
		if got.State == wire.SaslSuccess {
			return mechanism.Layer()
		}
		if got, err = exchange(next); err != nil {
			return nil, err
		}
		next = wire.RPCSasl{State: wire.SaslResponse}
	}
	return nil, errors.New("authentication does not end")
}

func choose(ctx context.Context, addr string, auth Auth, ways []wire.SaslAuth) (sasl.Mechanism, wire.SaslAuth, error) {
	method := "KERBEROS"
	if len(auth.Token.Identifier) > 0 {
		method = "TOKEN"
	}
	i := slices.IndexFunc(ways, func(w wire.SaslAuth) bool { return w.Method == method })
	if i < 0 {
		return nil, wire.SaslAuth{}, fmt.Errorf("%s does not offer %s authentication; check hadoop.security.authentication", addr, method)
	}
	way := ways[i]
	service := way.Protocol + "/" + way.ServerID
	if method == "TOKEN" {
		if auth.Newest != nil {
			auth.Token = auth.Newest()
		}
		user := base64.StdEncoding.EncodeToString(auth.Token.Identifier)
		return sasl.NewDigest(user, auth.Token.Password, service, auth.Least), way, nil
	}
	if !auth.accepts(service) {
		return nil, way, fmt.Errorf("%s calls itself %q, and dfs.namenode.kerberos.principal.pattern is %q", addr, service, auth.Pattern)
	}
	mechanism, err := auth.Kerberos.GSSAPI(ctx, service+"@"+auth.Realm, auth.Least)
	return mechanism, way, err
}

// globSigns turns Hadoop's globs, once they are quoted, into regular expressions.
var globSigns = strings.NewReplacer(`\*`, ".*", `\?`, ".", `\{`, "(", ",", "|", `\}`, ")", `\[!`, "[^", `\[`, "[", `\]`, "]")

// realms finds the realms in a pattern, which the server does not state.
var realms = regexp.MustCompile(`@(\{[^}]*\}|[^,}]*)`)

func (a Auth) accepts(service string) bool {
	ok, _ := regexp.MatchString("^("+globSigns.Replace(regexp.QuoteMeta(realms.ReplaceAllString(a.Pattern, "")))+")$", service)
	return ok
}
