package kerberos

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"slices"
	"strings"

	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/types"
)

// maxHops bounds the realms on the way to a service.
const maxHops = 10

// reach gets a ticket for NAME/HOST[@REALM], whose realm is only the first guess. The others are those of MIT's library:
// that of [domain_realm], the client's own, whose KDC may refer it on, the host's domain, and the default.
func (s settings) reach(ctx context.Context, tgt ticket, service string) (ticket, error) {
	service, guess, _ := strings.Cut(service, "@")
	name := types.NewPrincipalName(nametype.KRB_NT_SRV_HST, service)
	host := name.NameString[len(name.NameString)-1]
	_, domain, _ := strings.Cut(host, ".")
	if net.ParseIP(host) != nil {
		domain = ""
	}
	realms := []string{guess, s.realmOf(host), tgt.grants(), s.value("default_realm"), strings.ToUpper(domain)}
	var first error
	for i, realm := range realms {
		if realm == "" || slices.Contains(realms[:i], realm) {
			continue
		}
		t, err := s.cross(ctx, tgt, realm)
		if err == nil {
			if t, err = s.followReferrals(ctx, t, name); err == nil {
				return t, nil
			}
		}
		if first = cmp.Or(first, fmt.Errorf("in %s: %w", realm, err)); realm == tgt.grants() && errors.Is(err, ErrKDC) {
			break // every other realm lies behind that one
		}
	}
	return ticket{}, first
}

func (s settings) followReferrals(ctx context.Context, tgt ticket, service types.PrincipalName) (ticket, error) {
	for range maxHops {
		t, err := s.grant(ctx, tgt, service, flags.Canonicalize)
		if err != nil || !isTGS(t.SName) {
			return t, err
		}
		tgt = t
	}
	return ticket{}, errors.New("the KDCs refer to each other without end")
}

// cross gets a ticket-granting ticket for a realm. Each KDC on the way is asked for the farthest realm that it trusts.
func (s settings) cross(ctx context.Context, tgt ticket, realm string) (ticket, error) {
	path := s.path(tgt.grants(), realm)
	for hop := 0; tgt.grants() != realm; hop++ {
		if hop == maxHops {
			return ticket{}, errors.New("the way through the realms does not end")
		}
		var first error
		at := tgt.grants()
		for _, next := range slices.Backward(path[slices.Index(path, at)+1:]) {
			t, err := s.grant(ctx, tgt, tgs(next))
			if err == nil && isTGS(t.SName) && t.grants() != at {
				tgt = t
				break
			}
			if first = cmp.Or(first, err); errors.Is(err, ErrKDC) {
				break
			}
		}
		if tgt.grants() == at {
			return ticket{}, fmt.Errorf("%s knows no way there, see [capaths]: %w", at, cmp.Or(first, errors.ErrUnsupported))
		}
	}
	return tgt, nil
}

// hostNames returns the names that a host may have in a principal: as it was given, and as DNS has it.
func (s settings) hostNames(ctx context.Context, host string) []string {
	names := []string{host}
	if s.flag("dns_canonicalize_hostname", true) { // which "fallback" is too
		if canonical, err := resolver.LookupCNAME(ctx, host); err == nil {
			names = append(names, canonical)
		}
		if addrs, err := resolver.LookupHost(ctx, host); err == nil && s.flag("rdns", true) {
			reverse, _ := resolver.LookupAddr(ctx, addrs[0]) // it may have none
			names = append(names, reverse[:min(len(reverse), 1)]...)
		}
	}
	for i, name := range names {
		names[i] = strings.ToLower(strings.TrimSuffix(name, "."))
	}
	return slices.Compact(names)
}
