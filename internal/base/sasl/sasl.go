// Package sasl has what Hadoop's two SASL mechanisms share, and the one of them that proves a token: DIGEST-MD5.
// The other, GSSAPI, is in package kerberos.
package sasl

import (
	"fmt"
	"io"
	"slices"
	"strings"
)

// Protection is a quality of protection. A higher one includes the lower ones.
type Protection int

// The levels of hadoop.rpc.protection and dfs.data.transfer.protection.
const (
	None Protection = iota
	Authentication
	Integrity
	Privacy
)

var protectionNames = []string{"", "authentication", "integrity", "privacy"}

func (p Protection) String() string { return protectionNames[p] }

// ParseProtection returns the lowest level of a list with commas, which is the least that a client may accept.
func ParseProtection(list string) (Protection, error) {
	least := None
	for name := range strings.SplitSeq(list, ",") {
		level := Protection(slices.Index(protectionNames, strings.ToLower(strings.TrimSpace(name))))
		if level < None {
			return None, fmt.Errorf("%q is not authentication, integrity or privacy", name)
		}
		if level != None && (least == None || level < least) {
			least = level
		}
	}
	return least, nil
}

// Agree checks the best level that a server offers against the least that the client accepts.
func Agree(offered, least Protection) error {
	if offered < max(least, Authentication) {
		return fmt.Errorf("the server offers the protection %q, and the configuration here demands %q", offered, least)
	}
	return nil
}

// Mechanism is the client's side of an authentication.
type Mechanism interface {
	// Step answers a challenge.
	Step(challenge []byte) (response []byte, err error)
	// Layer returns what protects the traffic from here on, or nil for nothing. It fails unless the server has
	// proved who it is.
	Layer() (Layer, error)
}

// Layer signs or encrypts messages. Wrap and Unwrap may run at the same time, but neither beside itself.
type Layer interface {
	Wrap(message []byte) ([]byte, error)
	Unwrap(token []byte) ([]byte, error)
}

// MaxMessage leaves room for any layer's overhead in Java's buffer of 64 KiB.
const MaxMessage = 63 << 10

// Stream carries a byte stream in tokens of a layer. The protocol supplies the framing.
type Stream struct {
	Layer   Layer
	Send    func(token []byte) error
	Receive func() (token []byte, err error)

	unread []byte
}

var _ io.ReadWriter = (*Stream)(nil)

func (s *Stream) Read(p []byte) (int, error) {
	for len(s.unread) == 0 {
		token, err := s.Receive()
		if err != nil {
			return 0, err
		}
		if s.unread, err = s.Layer.Unwrap(token); err != nil {
			return 0, err
		}
	}
	n := copy(p, s.unread)
	s.unread = s.unread[n:]
	return n, nil
}

func (s *Stream) Write(p []byte) (n int, err error) {
	for message := range slices.Chunk(p, MaxMessage) {
		token, err := s.Layer.Wrap(message)
		if err == nil {
			err = s.Send(token)
		}
		if err != nil {
			return n, err
		}
		n += len(message)
	}
	return n, nil
}
