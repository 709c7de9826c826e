package kerberos

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/iana/flags"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	margin      = 2 * time.Second // a ticket this near its end might not arrive in time
	maxServices = 64
)

type ticket struct {
	messages.Ticket
	client         identity // as the KDC spells it
	key            types.EncryptionKey
	end, renewTill time.Time
}

// grants returns the realm in which a ticket-granting ticket gets tickets.
func (t ticket) grants() string { return t.SName.NameString[1] }

func (t ticket) valid() bool { return time.Until(t.end) > margin }

// Login is one principal's tickets.
type Login struct {
	source Source
	conf   settings
	id     identity
	closed atomic.Bool

	mu       sync.Mutex // held while the KDC is asked
	tgt      ticket
	services map[string]ticket
	renewal  *time.Timer
}

// Open reads the credentials. It does not yet ask the KDC.
func Open(source Source) (*Login, error) {
	conf, err := loadSettings()
	if err != nil {
		return nil, err
	}
	l := &Login{source: source, conf: conf, services: map[string]ticket{}}
	if source.Keytab != "" {
		l.id, _, err = source.readKeytab(l.DefaultRealm())
		return l, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.id, l.tgt, err = source.readCache(conf); err != nil {
		return nil, err
	}
	return l, l.refresh()
}

// Principal returns NAME[/INSTANCE]@REALM.
func (l *Login) Principal() string { return l.id.String() }

// DefaultRealm returns that of krb5.conf.
func (l *Login) DefaultRealm() string { return l.conf.value("default_realm") }

// Current reports whether the ticket cache still holds tickets of this principal, as it does not after kdestroy.
func (l *Login) Current() bool {
	id, _, err := l.source.readCache(l.conf)
	return err == nil && id.String() == l.id.String()
}

// Close ends renewal. The login goes on working for as long as its source does.
func (l *Login) Close() { l.closed.Store(true) }

// OnHost returns the principal that a service such as "HTTP" has on a host, which may be known by an alias or an address.
func (l *Login) OnHost(ctx context.Context, service, host string) (string, error) {
	principal := service + "/" + strings.ToLower(host)
	_, first := l.ticketFor(ctx, principal)
	if first == nil || ctx.Err() != nil {
		return principal, first
	}
	for _, name := range l.conf.hostNames(ctx, host)[1:] {
		if _, err := l.ticketFor(ctx, service+"/"+name); err == nil {
			return service + "/" + name, nil
		}
	}
	return "", first
}

// ticketFor returns a ticket for a service such as "nn/host", or "nn/host@REALM" if its realm can be guessed.
func (l *Login) ticketFor(ctx context.Context, service string) (ticket, error) {
	type result struct {
		ticket
		err error
	}
	done := make(chan result, 1)
	go func() { // it goes on after ctx, so that a slow KDC serves the next attempt
		l.mu.Lock()
		defer l.mu.Unlock()
		if ctx.Err() == nil {
			t, err := l.fetch(service)
			done <- result{t, err}
		}
	}()
	select {
	case r := <-done:
		return r.ticket, r.err
	case <-ctx.Done():
		return ticket{}, ErrKDC
	}
}

func (l *Login) fetch(service string) (ticket, error) {
	if t := l.services[service]; t.valid() {
		return t, nil
	}
	if err := l.refresh(); err != nil {
		return ticket{}, err
	}
	t, err := l.conf.reach(context.Background(), l.tgt, service)
	if err != nil {
		// The ticket-granting ticket may be the cause, but only a keytab gives another: a cache lacks the renewals.
		if l.source.Keytab != "" && code(err) != errorcode.KDC_ERR_S_PRINCIPAL_UNKNOWN {
			l.tgt = ticket{}
		}
		return ticket{}, kdcFailure("get a ticket for "+service, err)
	}
	if len(l.services) >= maxServices {
		clear(l.services)
	}
	l.services[service] = t
	return t, nil
}

// Forget drops the service tickets, after a server has refused one.
func (l *Login) Forget() {
	if l.mu.TryLock() { // else a fresh one is on its way
		clear(l.services)
		l.mu.Unlock()
	}
}

// refresh sees to a valid ticket-granting ticket. Files are read anew, since keytabs are rotated and kinit is rerun.
func (l *Login) refresh() error {
	if l.source.Keytab != "" {
		if l.tgt.valid() {
			return nil
		}
		return l.logIn()
	}
	if id, tgt, err := l.source.readCache(l.conf); err == nil && id.String() == l.id.String() && tgt.end.After(l.tgt.end) {
		l.tgt = tgt
	}
	if !l.tgt.valid() {
		return failure("the ticket of %s has run out; run kinit, or give a keytab", l.id)
	}
	l.scheduleRenewal()
	return nil
}

func (l *Login) logIn() error {
	source := l.source
	source.Principal = l.id.String()
	_, kt, err := source.readKeytab("")
	if err != nil {
		return err
	}
	tgt, err := l.conf.logIn(context.Background(), l.id, kt)
	if err == nil && !isTGS(tgt.SName) {
		err = errors.New("the KDC gave no ticket-granting ticket")
	}
	if err != nil {
		return kdcFailure(fmt.Sprintf("log in as %s with %s", l.id, source.Keytab), err)
	}
	l.tgt = tgt
	return nil
}

// scheduleRenewal renews at half of the time that is left, so that a failure is followed by more tries.
func (l *Login) scheduleRenewal() {
	if l.renewal != nil || !l.tgt.renewTill.After(l.tgt.end) {
		return
	}
	l.renewal = time.AfterFunc(time.Until(l.tgt.end)/2, func() {
		l.mu.Lock()
		defer l.mu.Unlock()
		if l.renewal = nil; l.closed.Load() {
			return
		}
		if tgt, err := l.conf.grant(context.Background(), l.tgt, l.tgt.SName, flags.Renew, flags.Renewable); err == nil && isTGS(tgt.SName) {
			l.tgt = tgt
		}
		_ = l.refresh() // the next connection reports a ticket that has run out
	})
}

// code returns the KDC's reason for a refusal, or 0.
func code(err error) int32 {
	refusal, _ := errors.AsType[messages.KRBError](err)
	return refusal.ErrorCode
}

var cures = map[int32]string{
	errorcode.KDC_ERR_PREAUTH_FAILED:      "; the keytab may be out of date: compare klist -k with kvno",
	errorcode.KDC_ERR_S_PRINCIPAL_UNKNOWN: "; if the service is in another realm, name that in [domain_realm] of krb5.conf",
	errorcode.KDC_ERR_ETYPE_NOSUPP:        "; give both principals AES keys",
	errorcode.KRB_AP_ERR_SKEW:             "; set this machine's clock",
}

func kdcFailure(doing string, err error) error {
	if errors.Is(err, ErrCredentials) {
		return fmt.Errorf("%s: %w", doing, err)
	}
	return failure("%s: %v%s", doing, err, cures[code(err)])
}
