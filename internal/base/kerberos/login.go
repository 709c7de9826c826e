package kerberos

import (
	"context"
	"fmt"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/jcmturner/gokrb5/v8/client"
	"github.com/jcmturner/gokrb5/v8/config"
	"github.com/jcmturner/gokrb5/v8/iana/nametype"
	"github.com/jcmturner/gokrb5/v8/keytab"
	"github.com/jcmturner/gokrb5/v8/krberror"
	"github.com/jcmturner/gokrb5/v8/messages"
	"github.com/jcmturner/gokrb5/v8/types"
)

const (
	margin      = 2 * time.Second // a ticket this near its end might not arrive in time
	maxServices = 64
)

type ticket struct {
	messages.Ticket
	key            types.EncryptionKey
	end, renewTill time.Time
}

func ticketOf(rep messages.KDCRepFields) ticket {
	part := rep.DecryptedEncPart
	return ticket{rep.Ticket, part.Key, part.EndTime, part.RenewTill}
}

func (t ticket) valid() bool { return time.Until(t.end) > margin }

// Login is one principal's tickets.
type Login struct {
	source Source
	config *config.Config
	id     identity
	closed atomic.Bool

	mu       sync.Mutex // held while the KDC is asked
	tgt      ticket
	services map[string]ticket
	renewal  *time.Timer
}

// Open reads the credentials. It does not yet ask the KDC.
func Open(source Source) (*Login, error) {
	cfg, err := loadConfig()
	if err != nil {
		return nil, err
	}
	l := &Login{source: source, config: cfg, services: map[string]ticket{}}
	if source.Keytab != "" {
		l.id, _, err = source.readKeytab(cfg.LibDefaults.DefaultRealm)
		return l, err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.id, l.tgt, err = source.readCache(); err != nil {
		return nil, err
	}
	return l, l.refresh()
}

// ShortName returns the first part of the principal, which is the user's name under Hadoop's default rule.
func (l *Login) ShortName() string { return l.id.name.NameString[0] }

// Current reports whether the ticket cache still holds tickets of this principal, as it does not after kdestroy.
func (l *Login) Current() bool {
	id, _, err := l.source.readCache()
	return err == nil && id.String() == l.id.String()
}

// Close ends renewal. The login goes on working for as long as its source does.
func (l *Login) Close() { l.closed.Store(true) }

func (l *Login) kdc(kt *keytab.Keytab) *client.Client {
	return client.NewWithKeytab(l.id.name.PrincipalNameString(), l.id.realm, kt, l.config, client.DisablePAFXFAST(true))
}

// ticketFor returns a ticket for a service such as "nn/host".
func (l *Login) ticketFor(ctx context.Context, service string) (ticket, error) {
	type result struct {
		ticket
		err error
	}
	done := make(chan result, 1)
	go func() { // gokrb5 takes no context, but has timeouts of its own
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
	t, err := l.exchange(types.NewPrincipalName(nametype.KRB_NT_PRINCIPAL, service), false)
	if err != nil {
		// The ticket-granting ticket may be the cause, but only a keytab gives another: a cache lacks the renewals.
		if l.source.Keytab != "" {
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

func (l *Login) exchange(service types.PrincipalName, renew bool) (ticket, error) {
	kdc := l.kdc(keytab.New())
	defer kdc.Destroy()
	_, rep, err := kdc.TGSREQGenerateAndExchange(service, l.id.realm, l.tgt.Ticket, l.tgt.key, renew)
	return ticketOf(rep.KDCRepFields), err
}

// refresh sees to a valid ticket-granting ticket. Files are read anew, since keytabs are rotated and kinit is rerun.
func (l *Login) refresh() error {
	if l.source.Keytab != "" {
		if l.tgt.valid() {
			return nil
		}
		return l.logIn()
	}
	if id, tgt, err := l.source.readCache(); err == nil && id.String() == l.id.String() && tgt.end.After(l.tgt.end) {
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
	req, err := messages.NewASReqForTGT(l.id.realm, l.config, l.id.name)
	if err != nil {
		return failure("log in as %s: %v", l.id, err)
	}
	rep, err := l.kdc(kt).ASExchange(l.id.realm, req, 0)
	if err != nil {
		return kdcFailure(fmt.Sprintf("log in as %s with %s", l.id, source.Keytab), err)
	}
	l.tgt = ticketOf(rep.KDCRepFields)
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
		if tgt, err := l.exchange(l.id.tgs(), true); err == nil {
			l.tgt = tgt
		}
		_ = l.refresh() // the next connection reports a ticket that has run out
	})
}

func kdcFailure(doing string, err error) error {
	if strings.Contains(err.Error(), krberror.NetworkingError) { // gokrb5 nests its errors as text
		return fmt.Errorf("%w: %s: %s", ErrKDC, doing, err.Error())
	}
	return failure("%s: %v", doing, err)
}
