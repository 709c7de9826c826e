package kerberos

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/jcmturner/gokrb5/v8/iana/errorcode"
	"github.com/jcmturner/gokrb5/v8/messages"

	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

const (
	kdcPort = "88"
	// headStart is how long one way to a KDC has to itself before the next is tried beside it.
	headStart  = 500 * time.Millisecond
	kdcTimeout = 10 * time.Second
	maxReply   = 1 << 20
	maxWays    = 32
)

var resolver = net.DefaultResolver

// way is a KDC's address and a transport.
type way struct{ network, address string }

// ways returns where to send a request of some size for a realm: to its kdc lines, or else to its SRV records.
func (s settings) ways(ctx context.Context, realm string, size int) ([]way, error) {
	networks := []string{"udp", "tcp"}
	if limit, err := strconv.Atoi(s.value("udp_preference_limit")); err == nil && limit >= 0 && size > limit || err != nil && size > 1465 {
		slices.Reverse(networks)
	}
	var ways []way
	stated := s.Values("realms", realm, "kdc")
	for _, network := range networks {
		for _, line := range stated {
			if address, ok := kdcAddress(line); ok {
				ways = append(ways, way{network, address})
			}
		}
		if len(stated) == 0 && s.flag("dns_lookup_kdc", s.flag("dns_fallback", true)) {
			_, records, _ := resolver.LookupSRV(ctx, "kerberos", network, strings.TrimSuffix(realm, ".")+".") // none is reported below
			for _, r := range records[:min(len(records), maxWays/2)] {
				ways = append(ways, way{network, net.JoinHostPort(r.Target, strconv.Itoa(int(r.Port)))})
			}
		}
	}
	switch {
	case len(ways) > 0:
		return ways[:min(len(ways), maxWays)], nil
	case len(stated) > 0:
		return nil, failure("%s names the KDC of %s as %q; give a HOST or HOST:PORT, since a KDC proxy cannot be used", s.files, realm, stated[0])
	}
	return nil, fmt.Errorf("%w: neither %s nor DNS names one for the realm %s; set KRB5_CONFIG to the cluster's krb5.conf", ErrKDC, s.files, realm)
}

// kdcAddress reads the first word of a kdc line.
func kdcAddress(line string) (string, bool) {
	words := strings.Fields(line)
	if len(words) == 0 || strings.Contains(words[0], "/") {
		return "", false
	}
	if _, _, err := net.SplitHostPort(words[0]); err == nil {
		return words[0], true
	}
	return net.JoinHostPort(strings.Trim(words[0], "[]"), kdcPort), true
}

// send returns the first answer of a KDC. A refusal is a messages.KRBError, and silence is under ErrKDC.
func (s settings) send(ctx context.Context, realm string, request []byte) ([]byte, error) {
	ctx, cancel := context.WithTimeout(ctx, kdcTimeout)
	defer cancel()
	ways, err := s.ways(ctx, realm, len(request))
	if err != nil {
		return nil, err
	}
	type outcome struct {
		reply []byte
		err   error
	}
	outcomes := make(chan outcome, len(ways))
	var failures []string
	for started := 0; len(failures) < len(ways); {
		var next <-chan time.Time
		if started < len(ways) {
			go func(w way) {
				reply, err := w.exchange(ctx, request)
				outcomes <- outcome{reply, err}
			}(ways[started])
			started, next = started+1, time.After(headStart)
		}
		select {
		case <-next:
		case o := <-outcomes:
			if o.err == nil || errors.As(o.err, new(messages.KRBError)) {
				return o.reply, o.err
			}
			failures = append(failures, o.err.Error())
		}
	}
	return nil, fmt.Errorf("%w for %s: %s", ErrKDC, realm, strings.Join(failures[:min(len(failures), 4)], "; "))
}

func (w way) exchange(ctx context.Context, request []byte) (reply []byte, err error) {
	conn, err := (&net.Dialer{Resolver: resolver}).DialContext(ctx, w.network, w.address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	defer context.AfterFunc(ctx, func() { _ = conn.SetDeadline(time.Now()) })()
	if w.network == "tcp" {
		if _, err = conn.Write(append(binary.BigEndian.AppendUint32(nil, uint32(len(request))), request...)); err == nil {
			reply, err = sasl.ReadFrame(conn, maxReply)
		}
	} else if _, err = conn.Write(request); err == nil {
		reply = make([]byte, 1<<16)
		var n int
		n, err = conn.Read(reply)
		reply = reply[:n]
	}
	var refusal messages.KRBError
	switch {
	case err != nil || refusal.Unmarshal(reply) != nil:
		return reply, err
	case refusal.ErrorCode == errorcode.KRB_ERR_RESPONSE_TOO_BIG || refusal.ErrorCode == errorcode.KDC_ERR_SVC_UNAVAILABLE:
		return nil, fmt.Errorf("%s: %s", w.address, refusal.Error()) // as text, for another way may do
	}
	return nil, refusal
}
