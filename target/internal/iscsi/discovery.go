package iscsi

import (
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"github.com/hdfslun/hdfslun/target/internal/scsi"
	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// textExchange is a Text Request or its response that spans PDUs.
type textExchange struct {
	conn             *conn
	tag, transferTag uint32
	request          []byte
	response         []byte // what is still to be sent
}

// take takes a Text Request (RFC 7143, 11.10).
func (x *textExchange) take(h *wire.Header) error {
	if tag := h.Get(wire.TargetTransferTag); tag == wire.NoTag {
		*x = textExchange{conn: x.conn, tag: h.Tag(), transferTag: x.conn.replies.newTransferTag()}
	} else if tag != x.transferTag || h.Tag() != x.tag {
		return violationf("a Text Request continues none")
	}
	if len(x.request)+h.DataLength() > wire.MaxText {
		return violationf("a Text Request is longer than %d bytes", wire.MaxText)
	}
	part := make([]byte, h.DataLength())
	if err := x.conn.readData(part); err != nil {
		return err
	}
	x.request = append(x.request, part...)
	if !h.Has(wire.Continue) && len(x.request) > 0 {
		offer, err := wire.ParseText(x.request)
		if err != nil {
			return violation{err}
		}
		x.request, x.response = nil, x.answer(offer).Bytes()
	}
	x.send(h)
	return nil
}

func (x *textExchange) send(request *wire.Header) {
	n := min(len(x.response), x.conn.transfer.SendSegment)
	h := wire.NewHeader(wire.TextResponse, 0, x.tag)
	h.Set(wire.TargetTransferTag, x.transferTag)
	if n < len(x.response) {
		h[1] = wire.Continue
	} else if request.Has(wire.Final) {
		h[1] = wire.Final
		h.Set(wire.TargetTransferTag, wire.NoTag)
	}
	x.conn.replies.sendStatus(&h, x.response[:n])
	x.response = x.response[n:]
}

func (x *textExchange) answer(offer wire.Text) (answer wire.Text) {
	c := x.conn
	listed := false
	for _, p := range offer {
		switch {
		case p.Key == "SendTargets" && !listed && (p.Value != "All" || c.nexus == nil):
			listed = true
			c.unlocked(func() { x.sendTargets(p.Value, &answer) })
		case p.Key == "MaxRecvDataSegmentLength":
			if lesser(p.Value, minLength, maxLength, c.limits.SendSegment, &c.transfer.SendSegment) == answerReject {
				answer.Add(p.Key, answerReject)
			}
		case p.Key == "InitiatorAlias":
		case new(negotiation).negotiate(p.Key, p.Value) == answerNotUnderstood:
			answer.Add(p.Key, answerNotUnderstood)
		default: // a key of the login phase
			answer.Add(p.Key, answerReject)
		}
	}
	return answer
}

// sendTargets lists what the peer asks for and may use (RFC 7143, appendix C).
// A session with a target learns of that one only, since it has not passed the
// guard of discovery.
func (x *textExchange) sendTargets(wanted string, answer *wire.Text) {
	c := x.conn
	own := c.server.portalsFor(addrOf(c.socket.LocalAddr()))
	for _, t := range c.server.table.Load().Targets {
		matches := wanted == "All" || strings.EqualFold(wanted, t.Name)
		if c.nexus != nil {
			matches = t.Port == c.key.port && (matches || wanted == "")
		}
		if !matches || t.Unlisted || !t.allows(c.peer) {
			continue
		}
		answer.Add("TargetName", t.Name)
		portals := slices.Concat(own, t.Portals)
		for i, portal := range portals {
			if slices.Index(portals, portal) == i {
				answer.Add("TargetAddress", portalValue(portal))
			}
		}
	}
}

// portalsFor returns the server's addresses as they look to a peer that has
// reached it at local, which comes first.
func (s *Server) portalsFor(local netip.AddrPort) []string {
	if !local.IsValid() {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	portals := []string{local.String()}
	for _, l := range s.listeners {
		listening := addrOf(l.Addr())
		switch addr := listening.Addr(); {
		case addr.IsUnspecified() && (addr.Is6() || local.Addr().Is4()):
			portals = append(portals, netip.AddrPortFrom(local.Addr(), listening.Port()).String())
		case addr.IsValid() && !addr.IsUnspecified() && (!addr.IsLoopback() || local.Addr().IsLoopback()):
			portals = append(portals, listening.String())
		}
	}
	return portals
}

func portalValue(address string) string { return fmt.Sprintf("%s,%d", address, scsi.PortalGroup) }
