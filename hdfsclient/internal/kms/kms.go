// Package kms opens the files of HDFS encryption zones. The NameNode hands out a file's key in encrypted form,
// Hadoop's key server decrypts it for a user who may have it, and the contents are AES in counter mode.
package kms

import (
	"bytes"
	"context"
	"crypto/aes"
	"crypto/cipher"
	"encoding/base64"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/bits"
	"net/http"
	"net/url"
	"regexp"
	"strings"
	"syscall"
	"time"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/wire"
	"github.com/hdfslun/hdfslun/internal/base/kerberos"
)

const (
	timeout     = 15 * time.Second
	maxResponse = 1 << 20
)

// Cipher encrypts and decrypts one file.
type Cipher struct {
	block cipher.Block
	iv    []byte
}

// Apply encrypts or decrypts, in place, the bytes at an offset of the file. A nil Cipher leaves them.
func (c *Cipher) Apply(p []byte, off int64) {
	if c == nil {
		return
	}
	var counter, skipped [aes.BlockSize]byte
	low, carry := bits.Add64(binary.BigEndian.Uint64(c.iv[8:]), uint64(off/aes.BlockSize), 0)
	binary.BigEndian.PutUint64(counter[:], binary.BigEndian.Uint64(c.iv)+carry)
	binary.BigEndian.PutUint64(counter[8:], low)
	stream := cipher.NewCTR(c.block, counter[:])
	stream.XORKeyStream(skipped[:], skipped[:off%aes.BlockSize])
	stream.XORKeyStream(p, p)
}

// Client is one user of the key servers.
type Client struct {
	Provider string // such as kms://https@one;two:9600/kms
	User     string
	Kerberos *kerberos.Login // nil on a plain cluster
	Proxy    bool            // the login acts for User
}

var provider = regexp.MustCompile(`^kms://(https?)@([^:/]+)(:\d+)?(/.*)?$`)

// Open returns a file's cipher, or nil for a file that is not encrypted.
func (c Client) Open(ctx context.Context, info *wire.FileEncryptionInfo) (*Cipher, error) {
	if info == nil {
		return nil, nil
	}
	if info.Suite != wire.SuiteAESCTR || info.Version != wire.CryptoEncryptionZones || len(info.IV) != aes.BlockSize {
		return nil, fmt.Errorf("the encryption zone uses a cipher other than AES-CTR: %w", syscall.EOPNOTSUPP)
	}
	m := provider.FindStringSubmatch(c.Provider)
	if m == nil {
		return nil, fmt.Errorf("the encryption zone's key provider %q is not a kms:// address: %w", c.Provider, syscall.EOPNOTSUPP)
	}
	var err error
	for host := range strings.SplitSeq(m[2], ";") {
		var key []byte
		base := m[1] + "://" + host + m[3] + strings.TrimSuffix(m[4], "/")
		if key, err = c.decrypt(ctx, base, host, info); err == nil {
			block, err := aes.NewCipher(key)
			return &Cipher{block, info.IV}, err
		}
	}
	return nil, fmt.Errorf("get the key %q of an encryption zone: %w", info.KeyName, err)
}

// httpClient follows no redirect: the request carries credentials.
var httpClient = &http.Client{Timeout: timeout, CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse }}

func (c Client) decrypt(ctx context.Context, base, host string, info *wire.FileEncryptionInfo) ([]byte, error) {
	body, _ := json.Marshal(map[string]any{"name": info.KeyName, "iv": info.IV, "material": info.Key}) // cannot fail
	target := base + "/v1/keyversion/" + url.PathEscape(info.KeyVersion) + "/_eek?eek_op=decrypt&user.name=" + url.QueryEscape(c.User)
	if c.Kerberos != nil && c.Proxy {
		target += "&doAs=" + url.QueryEscape(c.User)
	}
	req, err := http.NewRequestWithContext(ctx, http.MethodPost, target, bytes.NewReader(body))
	if err != nil {
		return nil, err
	}
	req.Header.Set("Content-Type", "application/json")
	if c.Kerberos != nil {
		service, err := c.Kerberos.OnHost(ctx, "HTTP", host)
		if err != nil {
			return nil, err
		}
		token, err := c.Kerberos.Negotiate(ctx, service)
		if err != nil {
			return nil, err
		}
		req.Header.Set("Authorization", "Negotiate "+base64.StdEncoding.EncodeToString(token))
	}
	resp, err := httpClient.Do(req)
	if err != nil {
		return nil, errors.New(err.Error()) // a socket's errno says nothing about the file
	}
	defer resp.Body.Close()
	return parseAnswer(resp.StatusCode, resp.Body)
}

func parseAnswer(status int, body io.Reader) ([]byte, error) {
	var answer struct {
		Material        string
		RemoteException struct{ Message string }
	}
	err := json.NewDecoder(io.LimitReader(body, maxResponse)).Decode(&answer)
	switch {
	case status == http.StatusUnauthorized || status == http.StatusForbidden:
		return nil, fmt.Errorf("the key server refuses: %.300s: %w", answer.RemoteException.Message, syscall.EACCES)
	case status != http.StatusOK:
		return nil, fmt.Errorf("the key server answers %d: %.300s", status, answer.RemoteException.Message)
	case err != nil:
		return nil, errors.New("the key server's answer is not JSON")
	}
	// Hadoop writes either alphabet, depending on its version.
	return base64.RawURLEncoding.DecodeString(strings.NewReplacer("+", "-", "/", "_", "=", "").Replace(answer.Material))
}
