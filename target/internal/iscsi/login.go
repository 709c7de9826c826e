package iscsi

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"
	"unicode"
	"unicode/utf8"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

const (
	maxLoginPDUs   = 64
	maxNameLength  = 223
	maxAliasLength = 255
)

// Login stages (RFC 7143, 11.12.3).
const (
	stageSecurity    = 0
	stageOperational = 1
	stageFullFeature = 3
)

// Login statuses: class and detail (RFC 7143, 11.13.5).
const (
	statusMovedTemporarily   = 0x0101
	statusInitiatorError     = 0x0200
	statusAuthentication     = 0x0201
	statusAuthorization      = 0x0202
	statusNotFound           = 0x0203
	statusVersion            = 0x0205
	statusTooManyConnections = 0x0206
	statusMissingParameter   = 0x0207
	statusSessionType        = 0x0209
	statusNoSuchSession      = 0x020a
	statusInvalidRequest     = 0x020b
	statusUnavailable        = 0x0301
	statusOutOfResources     = 0x0302
)

// refusal is a login's failure, as the initiator is told it.
type refusal struct {
	status uint16
	reason string
}

func (r refusal) Error() string { return r.reason }

func refuse(status uint16, format string, args ...any) error {
	return refusal{status, fmt.Sprintf(format, args...)}
}

// login is the login phase of a connection (RFC 7143, 6.3).
type login struct {
	conn     *conn
	request  wire.Header // the latest
	count    int         // of requests
	textSize int         // of all of them
	stage    byte
	target   *Target // nil for discovery
	auth     authenticator
	keys     negotiation
}

// logIn returns nil when the connection is in the full feature phase.
func (c *conn) logIn() error {
	l := &login{conn: c}
	err := c.socket.SetDeadline(time.Now().Add(c.server.opt.LoginTimeout))
	for err == nil && l.stage != stageFullFeature {
		err = l.exchange()
	}
	if err == nil {
		err = c.socket.SetWriteDeadline(time.Time{})
	}
	if err != nil {
		l.fail(err)
		return err
	}
	c.server.Counters.Logins.Add(1)
	if l.target != nil {
		c.server.opt.Log.Info("iSCSI session started", "initiator", c.info.Initiator, "address", c.info.Remote, "target", c.info.Target)
		if strings.Contains(strings.ToLower(c.info.Initiator), ".com.vmware") && l.target.Port.CachesWrites() {
			c.server.opt.Log.Warn("a VMware initiator has attached a LUN with a write cache, and may send no flushes: turn the write cache off",
				"initiator", c.info.Initiator, "target", c.info.Target)
		}
	}
	return nil
}

func (l *login) fail(err error) {
	c := l.conn
	counters := &c.server.Counters
	log := c.server.opt.Log.With("initiator", c.info.Initiator, "address", c.info.Remote, "target", c.info.Target, "reason", err)
	r, refused := errors.AsType[refusal](err)
	var text wire.Text
	switch {
	case r.status == statusMovedTemporarily:
		counters.Redirects.Add(1)
		text.Add("TargetAddress", portalValue(l.target.Redirect))
		log.Debug("redirected an iSCSI login")
	case r.status == statusUnavailable:
		log.Debug("put off an iSCSI login")
	case c.ctx.Err() != nil, l.count == 0 && errors.Is(err, io.EOF): // such as a check of the port
	default:
		if errors.Is(err, os.ErrDeadlineExceeded) {
			counters.Timeouts.Add(1)
		}
		counters.LoginFailures.Add(1)
		log.Warn("an iSCSI login failed")
	}
	if refused {
		l.respond(0, r.status, text.Bytes())
	}
}

// exchange reads one request, and answers it.
func (l *login) exchange() error {
	offer, err := l.readText()
	if err != nil {
		return err
	}
	var answer wire.Text
	if l.keys.seen == nil {
		if err := l.identify(offer, &answer); err != nil {
			return err
		}
	}
	if err := l.keys.check(offer); err != nil {
		return err
	}
	if l.stage == stageSecurity {
		if err := l.auth.step(offer, &answer); err != nil {
			return err
		}
	} else if !l.auth.satisfied() {
		return refuse(statusAuthentication, "the initiator skipped authentication, and CHAP is required")
	}
	l.keys.answer(offer, &answer, l.stage == stageOperational)
	return l.conclude(answer.Bytes())
}

// conclude sends the answer, and goes to the next stage if both sides are ready.
func (l *login) conclude(text []byte) error {
	// During the login each side takes only the default length.
	for limit := defaultTransfer.SendSegment; len(text) > limit; text = text[limit:] {
		l.respond(wire.Continue|l.stage<<2, 0, text[:limit])
		if more, err := l.readPDU(); err != nil {
			return err
		} else if len(more) > 0 {
			return refuse(statusInitiatorError, "the initiator sent keys in the middle of an answer")
		}
	}
	flags, next := l.stage<<2, l.request[1]&3
	if l.request.Has(wire.Transit) && !l.auth.underWay() {
		if !l.auth.satisfied() {
			return refuse(statusAuthentication, "the initiator offered no authentication, and CHAP is required")
		}
		if next == stageFullFeature {
			if err := l.finish(); err != nil {
				return err
			}
		}
		flags, l.stage = flags|wire.Transit|next, next
	}
	l.respond(flags, 0, text)
	return nil
}

func (l *login) finish() error {
	c := l.conn
	if err := l.keys.finish(); err != nil {
		return err
	}
	if err := c.socket.SetReadDeadline(time.Time{}); err != nil {
		return err
	}
	c.peer.account = l.auth.proved
	c.reader.Digests, c.reader.MaxData = l.keys.digests, l.keys.transfer.RecvSegment
	c.mu.Lock()
	c.transfer = l.keys.transfer
	c.info.User, c.info.Digests, c.info.Since = l.auth.proved.User, l.keys.digests, time.Now()
	c.mu.Unlock()
	return c.server.admit(l)
}

// readText reads the keys of a request, which may span PDUs.
func (l *login) readText() (wire.Text, error) {
	var raw []byte
	for {
		part, err := l.readPDU()
		if err != nil {
			return nil, err
		}
		raw = append(raw, part...)
		if l.textSize += len(part); l.textSize > wire.MaxText {
			return nil, refuse(statusInitiatorError, "the keys are longer than %d bytes", wire.MaxText)
		}
		if !l.request.Has(wire.Continue) {
			break
		}
		l.respond(l.stage<<2, 0, nil)
	}
	text, err := wire.ParseText(raw)
	if err != nil {
		return nil, refuse(statusInitiatorError, "%v", err)
	}
	return text, nil
}

func (l *login) readPDU() ([]byte, error) {
	c, h := l.conn, &l.request
	err := c.reader.Next(h)
	switch {
	case err != nil && !errors.Is(err, wire.ErrTooLong):
		return nil, err
	case h.Opcode() != wire.LoginRequest && l.count == 0:
		return nil, errors.New("the peer does not speak iSCSI")
	case h.Opcode() != wire.LoginRequest:
		return nil, refuse(statusInvalidRequest, "opcode %#x during the login", h.Opcode())
	case err != nil:
		return nil, refuse(statusInitiatorError, "%v", err)
	}
	data := make([]byte, h.DataLength())
	if err := c.reader.Data(data); err != nil {
		return nil, err
	}
	return data, l.checkHeader()
}

func (l *login) checkHeader() error {
	c, h := l.conn, &l.request
	current, next, isid := h[1]>>2&3, h[1]&3, hex.EncodeToString(h[8:14])
	if l.count++; l.count == 1 {
		l.stage, c.info.ISID = min(current, stageOperational), isid
		c.tsih, c.cid = binary.BigEndian.Uint16(h[14:]), binary.BigEndian.Uint16(h[20:])
		c.replies.expCmdSN, c.replies.statSN, c.limits.Window = h.Get(wire.CmdSN), h.Get(wire.ExpStatSN), 1
	}
	switch minVersion := h[3]; {
	case minVersion > 0:
		return refuse(statusVersion, "the initiator needs version %d of the protocol", minVersion)
	case l.count > maxLoginPDUs:
		return refuse(statusInitiatorError, "the login takes more than %d requests", maxLoginPDUs)
	case isid != c.info.ISID:
		return refuse(statusInitiatorError, "the ISID changed during the login")
	case current != l.stage, h.Has(wire.Transit) && (h.Has(wire.Continue) || next <= current || next == 2):
		return refuse(statusInitiatorError, "the login stages are out of order")
	}
	return nil
}

// identify finds out from the first request who wants what, and whether it may.
func (l *login) identify(offer wire.Text, answer *wire.Text) error {
	c := l.conn
	name, _ := offer.Get("InitiatorName")
	if !isName(name) {
		return refuse(statusMissingParameter, "InitiatorName is missing or is not a name")
	}
	c.info.Initiator, c.peer.name = name, strings.ToLower(name)
	if alias, _ := offer.Get("InitiatorAlias"); len(alias) <= maxAliasLength && isPrintable(alias) {
		c.info.Alias = alias
	}
	table := c.server.table.Load()
	if table == nil {
		return refuse(statusUnavailable, "the server is starting")
	}
	switch kind, stated := offer.Get("SessionType"); {
	case kind == "Discovery":
		c.limits, l.auth.secrets = table.DiscoveryLimits, table.Discovery
		l.keys = newNegotiation(c.limits, true, "")
		return nil
	case stated && kind != "Normal":
		return refuse(statusSessionType, "the SessionType is unknown")
	}
	if err := l.findTarget(table, offer); err != nil {
		return err
	}
	c.limits, l.auth.secrets = l.target.Limits, l.target.Secrets
	l.keys = newNegotiation(c.limits, false, l.target.Alias)
	answer.Add("TargetPortalGroupTag", strconv.Itoa(scsi.PortalGroup))
	return nil
}

func (l *login) findTarget(table *Table, offer wire.Text) error {
	name, _ := offer.Get("TargetName")
	if !isName(name) {
		return refuse(statusMissingParameter, "TargetName is missing or is not a name")
	}
	if l.target = table.find(name); l.target == nil {
		return refuse(statusNotFound, "there is no target %s", name)
	}
	l.conn.info.Target = l.target.Name
	switch {
	case !l.target.allows(l.conn.peer):
		return refuse(statusAuthorization, "the allow list does not admit this initiator")
	case l.target.Port == nil && l.target.Redirect != "":
		return refuse(statusMovedTemporarily, "the target is served at %s", l.target.Redirect)
	case l.target.Port == nil:
		return refuse(statusUnavailable, "the target is in standby, and no other server is known to have it")
	}
	return nil
}

// isName is lenient, because initiators in the field do not keep to the formats.
func isName(s string) bool {
	return s != "" && len(s) <= maxNameLength && len(strings.ToLower(s)) <= maxNameLength && isPrintable(s)
}

func isPrintable(s string) bool {
	return utf8.ValidString(s) && !strings.ContainsFunc(s, unicode.IsControl)
}

// respond sends a Login Response. If that fails, so does the next read.
func (l *login) respond(flags byte, status uint16, text []byte) {
	c := l.conn
	h := wire.NewHeader(wire.LoginResponse, flags, l.request.Tag())
	copy(h[8:16], l.request[8:16])
	binary.BigEndian.PutUint16(h[36:], status)
	final := l.stage == stageFullFeature
	if final {
		binary.BigEndian.PutUint16(h[14:], c.tsih)
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.replies.sendStatus(&h, text)
	if final {
		c.digests, c.running = l.keys.digests, true
	}
	c.replies.flush()
}
