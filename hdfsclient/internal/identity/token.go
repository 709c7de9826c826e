package identity

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
)

const (
	tokenKind   = "HDFS_DELEGATION_TOKEN"
	maxFileSize = 4 << 20
)

var errFormat = errors.New("not a file of Hadoop's tokens")

// Delegation is a NameNode's delegation token.
type Delegation struct {
	wire.Token
	Owner string // a principal, or a short name
}

// Delegations returns the HDFS tokens in files, which are given with commas between.
func Delegations(files string) (found []Delegation, err error) {
	for name := range strings.SplitSeq(files, ",") {
		if name = strings.TrimSpace(name); name == "" {
			continue
		}
		tokens, err := readTokens(name)
		if err != nil {
			return nil, err
		}
		for _, token := range tokens {
			if r := (writable{b: token.Identifier}); token.Kind == tokenKind {
				r.take(1) // the version
				found = append(found, Delegation{token, string(r.bytes())})
			}
		}
	}
	return found, nil
}

func readTokens(name string) ([]wire.Token, error) {
	f, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	b, err := io.ReadAll(io.LimitReader(f, maxFileSize))
	if err != nil {
		return nil, err
	}
	tokens, err := parseTokens(b)
	if err != nil {
		return nil, fmt.Errorf("%s is %w", name, err)
	}
	return tokens, nil
}

// parseTokens reads either form of Hadoop's class Credentials.
func parseTokens(b []byte) (tokens []wire.Token, _ error) {
	if rest, ok := bytes.CutPrefix(b, []byte("HDTS\x01")); ok {
		var stored wire.Credentials
		if _, err := wire.Consume(rest, &stored); err != nil {
			return nil, errFormat
		}
		for _, entry := range stored.Tokens {
			tokens = append(tokens, entry.Token)
		}
		return tokens, nil
	}
	rest, ok := bytes.CutPrefix(b, []byte("HDTS\x00"))
	r := writable{b: rest, bad: !ok}
	for n := r.length(); n > 0 && !r.bad; n-- {
		r.bytes() // an alias
		tokens = append(tokens, wire.Token{Identifier: r.bytes(), Password: r.bytes(), Kind: string(r.bytes()), Service: string(r.bytes())})
	}
	if r.bad {
		return nil, errFormat
	}
	return tokens, nil
}

// writable reads Hadoop's own serialization. After an error it yields nothing.
type writable struct {
	b   []byte
	bad bool
}

func (r *writable) take(n int) (taken []byte) {
	if r.bad = r.bad || n > len(r.b); !r.bad {
		taken, r.b = r.b[:n], r.b[n:]
	}
	return taken
}

// length reads a VInt: a byte up to 127, or 0x8f, 0x8e or 0x8d before one, two or three bytes.
func (r *writable) length() (n int) {
	digits := r.take(1)
	if len(digits) == 1 && digits[0] > 127 {
		count := 0x90 - int(digits[0])
		r.bad = count < 1 || count > 3
		digits = r.take(count)
	}
	for _, digit := range digits {
		n = n<<8 | int(digit)
	}
	return n
}

func (r *writable) bytes() []byte { return r.take(r.length()) }
