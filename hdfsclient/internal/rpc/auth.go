package rpc

import (
	"context"
	"encoding/base64"
	"errors"
	"fmt"
	"net"
	"path"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

// Auth says who calls: the holder of a block token, else a Kerberos principal, else a user who is taken at their word.
type Auth struct {
	Token    wire.Token
	Kerberos *kerberos.Login
	User     string // with Kerberos: if set, the user for whom the principal acts

	Least sasl.Protection
	// Server is the principal that the server must have, where _HOST stands for a name of the host that was dialled.
	// Pattern is a glob that takes its place.
	Server, Pattern string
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
	layer, err := c.negotiate(ctx, addr, auth, func(m wire.RPCSasl) (wire.RPCSasl, error) {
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

func (c *Conn) negotiate(ctx context.Context, addr string, auth Auth, exchange func(wire.RPCSasl) (wire.RPCSasl, error)) (sasl.Layer, error) {
	got, err := exchange(wire.RPCSasl{State: wire.SaslNegotiate})
	if err != nil {
		return nil, err
	}
	mechanism, way, err := c.choose(ctx, addr, auth, got.Auths)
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

func (c *Conn) choose(ctx context.Context, addr string, auth Auth, ways []wire.SaslAuth) (sasl.Mechanism, wire.SaslAuth, error) {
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
		user := base64.StdEncoding.EncodeToString(auth.Token.Identifier)
		return sasl.NewDigest(user, auth.Token.Password, service, auth.Least), way, nil
	}
	if !auth.accepts(ctx, way, addr, c.tcp.RemoteAddr()) {
		return nil, way, fmt.Errorf("%s calls itself %q; check dfs.namenode.kerberos.principal, which is %q", addr, service, auth.Server)
	}
	mechanism, err := auth.Kerberos.GSSAPI(ctx, service, auth.Least)
	return mechanism, way, err
}

// accepts keeps a server from passing for the NameNode with just any principal of the realm.
func (a Auth) accepts(ctx context.Context, way wire.SaslAuth, addr string, remote net.Addr) bool {
	if a.Pattern != "" {
		pattern, _, _ := strings.Cut(a.Pattern, "@")
		ok, _ := path.Match(strings.ReplaceAll(pattern, "/", " "), way.Protocol+" "+way.ServerID)
		return ok
	}
	service, host := way.Protocol, "_HOST"
	if a.Server != "" {
		name, _, _ := strings.Cut(a.Server, "@")
		service, host, _ = strings.Cut(name, "/")
	}
	if service != way.Protocol || host != "_HOST" {
		return service == way.Protocol && host == way.ServerID
	}
	if dialled, _, _ := net.SplitHostPort(addr); strings.EqualFold(dialled, way.ServerID) {
		return true
	}
	ip, _, _ := net.SplitHostPort(remote.String())
	addrs, _ := net.DefaultResolver.LookupHost(ctx, way.ServerID)
	return slices.Contains(addrs, ip)
}
