package iscsitest

import (
	"bufio"
	"cmp"
	"context"
	"crypto/md5"
	"crypto/rand"
	"crypto/sha1"
	"crypto/sha256"
	"crypto/sha3"
	"encoding/hex"
	"errors"
	"fmt"
	"hash"
	"maps"
	mathrand "math/rand/v2"
	"net"
	"slices"
	"strconv"
	"strings"
)

const (
	maxRedirects = 4
	loginSegment = 8192
)

// Options says how to log in.
type Options struct {
	// Target is empty for discovery.
	Target string
	// Initiator is iqn.2026-12.test.hdfslun:initiator by default.
	Initiator string
	// ISID has 48 bits, and is random if 0. A login with the same Initiator and
	// ISID reinstates a session, and has its persistent reservations.
	ISID uint64
	LUN  int
	// User and Secret are for CHAP. TargetUser and TargetSecret ask for mutual CHAP.
	User, Secret, TargetUser, TargetSecret string
	Digests                                bool
	// Keys are offered in place of the defaults. CHAP_A is one of them.
	Keys map[string]string
	// Resume leaves out READ CAPACITY after the login, as Linux does when it
	// reconnects. Sectors are then taken to have 512 bytes.
	Resume bool
	// Dial replaces net.Dialer.
	Dial func(ctx context.Context, network, addr string) (net.Conn, error)
}

// LoginError is a login status other than success.
type LoginError struct {
	Class, Detail byte
	// Address is where a redirect points.
	Address string
}

func (e *LoginError) Error() string {
	return fmt.Sprintf("login refused with status %02x%02x", e.Class, e.Detail)
}

// Connect opens a connection, and does not log in.
func Connect(ctx context.Context, addr string, opt Options) (*Conn, error) {
	if opt.Dial == nil {
		opt.Dial = new(net.Dialer).DialContext
	}
	opt.Initiator = cmp.Or(opt.Initiator, "iqn.2026-12.test.hdfslun:initiator")
	opt.ISID = cmp.Or(opt.ISID, 1<<47|mathrand.Uint64N(1<<40))
	socket, err := opt.Dial(ctx, "tcp", addr)
	if err != nil {
		return nil, err
	}
	return &Conn{
		Conn: socket, Keys: make(map[string]string), opt: opt, input: bufio.NewReaderSize(socket, 16<<10),
		recvSegment: loginSegment,
		CmdSN:       1<<32 - 16, // soon wraps around
	}, nil
}

// Login returns a connection in the full feature phase. It follows redirects.
func Login(ctx context.Context, addr string, opt Options) (*Conn, error) {
	for redirects := 0; ; redirects++ {
		c, err := Connect(ctx, addr, opt)
		if err != nil {
			return nil, err
		}
		if err = c.within(ctx, c.LogIn); err == nil {
			return c, nil
		}
		c.Close()
		refusal, _ := errors.AsType[*LoginError](err)
		if refusal == nil || refusal.Class != 1 || redirects == maxRedirects {
			return nil, fmt.Errorf("logging in at %s: %w", addr, err)
		}
		addr = refusal.Address
	}
}

// within calls f, and closes c if ctx ends first.
func (c *Conn) within(ctx context.Context, f func() error) error {
	stop := context.AfterFunc(ctx, func() { c.Close() })
	err := f()
	if !stop() {
		return ctx.Err()
	}
	return err
}

// LoginRequest returns a Login Request with the flags of byte 1.
func (c *Conn) LoginRequest(flags byte, text []byte) *PDU {
	p := c.Request(OpLogin|Immediate, flags, text).Set(AtTag, 0).Set(AtTransferTag, 0)
	be.PutUint64(p.Header[8:], c.opt.ISID<<16)
	return p
}

// LogIn goes through the login phase. It follows no redirect.
func (c *Conn) LogIn() error {
	const toOperational, toFullFeature = 0x81, 0x87
	identity := []string{"InitiatorName=" + c.opt.Initiator, "SessionType=Discovery"}
	if c.opt.Target != "" {
		identity = []string{identity[0], "SessionType=Normal", "TargetName=" + c.opt.Target}
	}
	methods := "None"
	if c.opt.User != "" {
		methods = "CHAP,None"
	}
	if err := c.step(toOperational, append(identity, "AuthMethod="+methods)); err != nil {
		return err
	}
	if c.Keys["AuthMethod"] == "CHAP" {
		if err := c.chap(toOperational); err != nil {
			return err
		}
	} else if c.opt.TargetUser != "" {
		return errors.New("the target did not authenticate itself")
	}
	offer := c.offer()
	var items []string
	for _, key := range slices.Sorted(maps.Keys(offer)) {
		items = append(items, key+"="+offer[key])
	}
	if err := c.step(toFullFeature, items); err != nil {
		return err
	}
	c.headerDigest, c.dataDigest = c.Keys["HeaderDigest"] == "CRC32C", c.Keys["DataDigest"] == "CRC32C"
	c.recvSegment, _ = strconv.Atoi(offer["MaxRecvDataSegmentLength"])
	return nil
}

func (c *Conn) offer() map[string]string {
	digest := "None"
	if c.opt.Digests {
		digest = "CRC32C"
	}
	offer := map[string]string{
		"HeaderDigest": digest, "DataDigest": digest, "InitialR2T": "No", "ImmediateData": "Yes",
		"MaxRecvDataSegmentLength": "262144", "MaxBurstLength": "1048576", "FirstBurstLength": "262144",
		"MaxOutstandingR2T": "4", "ErrorRecoveryLevel": "0",
	}
	maps.Copy(offer, c.opt.Keys)
	delete(offer, "CHAP_A")
	return offer
}

// step sends one request and takes its answer. Either may span PDUs.
func (c *Conn) step(flags byte, items []string) error {
	const stage = 0x0c
	text, answer := Text(items...), new(PDU)
	for more := true; more; {
		request := c.LoginRequest(flags, text)
		if len(text) > loginSegment {
			request = c.LoginRequest(flags&stage|FlagContinue, text[:loginSegment])
		}
		text = text[len(request.Data):]
		reply, err := c.Exchange(request)
		if err != nil {
			return err
		}
		if reply.Opcode() != OpLoginResponse {
			return fmt.Errorf("opcode %#x during the login", reply.Opcode())
		}
		if reply.Header[36] != 0 {
			return &LoginError{reply.Header[36], reply.Header[37], withoutGroup(reply.Keys()["TargetAddress"])}
		}
		answer.Data = append(answer.Data, reply.Data...)
		c.statSN, c.maxCmdSN = reply.Get(AtStatSN)+1, reply.Get(AtMaxCmdSN)
		more = len(text) > 0 || reply.Header[1]&FlagContinue != 0
	}
	maps.Copy(c.Keys, answer.Keys())
	return nil
}

func withoutGroup(portal string) string {
	address, _, _ := strings.Cut(portal, ",")
	return address
}

var chapHashes = map[string]func() hash.Hash{
	"5": md5.New, "6": sha1.New, "7": sha256.New, "8": func() hash.Hash { return sha3.New256() },
}

func (c *Conn) chap(transit byte) error {
	if err := c.step(0, []string{"CHAP_A=" + cmp.Or(c.opt.Keys["CHAP_A"], "5")}); err != nil {
		return err
	}
	newHash := chapHashes[c.Keys["CHAP_A"]]
	challenge, err := hex.DecodeString(strings.TrimPrefix(c.Keys["CHAP_C"], "0x"))
	if err != nil || newHash == nil {
		return fmt.Errorf("a challenge that makes no sense: %v", c.Keys)
	}
	respond := func(id int, secret string, challenge []byte) string {
		h := newHash()
		h.Write(append(append([]byte{byte(id)}, secret...), challenge...))
		return fmt.Sprintf("%#x", h.Sum(nil))
	}
	items := []string{"CHAP_N=" + c.opt.User, "CHAP_R=" + respond(c.number("CHAP_I", 0), c.opt.Secret, challenge)}
	if c.opt.TargetUser == "" {
		return c.step(transit, items)
	}
	own := []byte(rand.Text())
	if err := c.step(transit, append(items, "CHAP_I=7", fmt.Sprintf("CHAP_C=%#x", own))); err != nil {
		return err
	}
	if c.Keys["CHAP_N"] != c.opt.TargetUser || c.Keys["CHAP_R"] != respond(7, c.opt.TargetSecret, own) {
		return errors.New("the target's CHAP response is wrong")
	}
	return nil
}

// Discover returns the portals, as "host:port", of each target that addr lists.
func Discover(ctx context.Context, addr string, opt Options) (map[string][]string, error) {
	opt.Target = ""
	c, err := Login(ctx, addr, opt)
	if err != nil {
		return nil, err
	}
	defer c.Close()
	var text []byte
	err = c.within(ctx, func() error {
		for request := c.Request(OpText, FlagFinal, Text("SendTargets=All")); ; {
			reply, err := c.Exchange(request)
			if err != nil {
				return err
			}
			if text = append(text, reply.Data...); reply.Header[1]&FlagFinal != 0 {
				return nil
			}
			request = c.Request(OpText, FlagFinal, nil).Set(AtTag, reply.Get(AtTag)).Set(AtTransferTag, reply.Get(AtTransferTag))
		}
	})
	targets, name := make(map[string][]string), ""
	for item := range strings.SplitSeq(string(text), "\x00") {
		switch key, value, _ := strings.Cut(item, "="); key {
		case "TargetName":
			name, targets[value] = value, nil
		case "TargetAddress":
			targets[name] = append(targets[name], withoutGroup(value))
		}
	}
	return targets, err
}
