package hdfsclient

import (
	"cmp"
	"context"
	"fmt"
	"net"
	"os"
	"slices"
	"strings"
	"syscall"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/identity"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/rpc"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
)

// firstClient returns the client of whoever dials. As in Hadoop, a delegation token goes before the ticket cache.
func (cl *cluster) firstClient(ctx context.Context) (*Client, error) {
	opt := cl.opt
	if !cl.settings.Kerberos {
		user, err := opt.userName()
		return cl.newClient(user, rpc.Auth{User: user}), err
	}
	if files := os.Getenv("HADOOP_TOKEN_FILE_LOCATION"); files != "" && opt.Keytab == "" && opt.TicketCache == "" && !opt.Proxy {
		if c, err := cl.delegate(ctx, files); c != nil || err != nil {
			return c, err
		}
	}
	return cl.logIn(kerberos.Source{Keytab: opt.Keytab, Principal: opt.Principal, Cache: opt.TicketCache})
}

func (cl *cluster) newClient(user string, auth rpc.Auth) *Client {
	const key = "dfs.namenode.kerberos.principal"
	_, auth.Realm, _ = strings.Cut(cl.settings.values[key], "@")
	auth.Least, auth.Pattern = cl.settings.rpc, cmp.Or(cl.settings.values[key+".pattern"], "*")
	return &Client{caller{cluster: cl, user: user, login: auth.Kerberos, namenode: cl.service.As(auth)}}
}

func (cl *cluster) logIn(source kerberos.Source) (*Client, error) {
	login, err := kerberos.Open(source)
	if err != nil {
		return nil, as(syscall.EACCES, err)
	}
	return cl.newClient(cl.shortName(login.Principal(), login.DefaultRealm()), rpc.Auth{Kerberos: login}), nil
}

func (cl *cluster) shortName(principal, defaultRealm string) string {
	if !strings.Contains(principal, "@") {
		return principal
	}
	// DEFAULT is for the realm that is the NameNode's default, which need not be this machine's.
	_, realm, _ := strings.Cut(cl.settings.values["dfs.namenode.kerberos.principal"], "@")
	name, err := identity.ShortName(cl.settings.values["hadoop.security.auth_to_local"], principal, cmp.Or(realm, defaultRealm))
	if err != nil {
		cl.opt.Logger.Warn("hadoop.security.auth_to_local gives no name, so the principal's first part is taken", "user", name, "error", err)
	}
	return name
}

// delegate returns nil if the files have no token for this cluster. They are read again for each connection, since a
// token cannot outlast its week and must be replaced.
func (cl *cluster) delegate(ctx context.Context, files string) (*Client, error) {
	services := append([]string{"ha-hdfs:" + cl.settings.service}, cl.service.Addrs...)
	for _, addr := range cl.settings.NameNodes {
		host, port, _ := net.SplitHostPort(addr)
		ips, _ := lookupHost(ctx, host) // dialling the name reports it
		for _, ip := range ips {
			services = append(services, net.JoinHostPort(ip, port))
		}
	}
	find := func() (token identity.Delegation, found bool, err error) {
		tokens, err := identity.Delegations(files)
		for _, token := range tokens {
			if slices.Contains(services, token.Service) {
				return token, true, nil
			}
		}
		return token, false, err
	}
	first, found, err := find()
	if err != nil { // as text: a missing file must not pass for a missing path in HDFS
		return nil, as(syscall.EACCES, fmt.Errorf("%w: %s; check HADOOP_TOKEN_FILE_LOCATION", ErrCredentials, err.Error()))
	} else if !found {
		return nil, nil
	}
	c := cl.newClient(cl.shortName(first.Owner, ""), rpc.Auth{Token: first.Token, Newest: func() wire.Token {
		if newest, found, _ := find(); found && newest.Owner == first.Owner {
			return newest.Token
		}
		return first.Token
	}})
	return c, nil
}

// Delegated reports whether the client proves who it is by a delegation token.
func (c *Client) Delegated() bool { return c.settings.Kerberos && c.login == nil }
