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
	tag, transferTag uint32
	request          []byte
	response         []byte // what is still to be sent
}

// textRequest takes a Text Request (RFC 7143, 11.10).
func (c *conn) textRequest(h *wire.Header) error {
	x := &c.text
	if tag := h.Get(wire.TargetTransferTag); tag == wire.NoTag {
		*x = textExchange{tag: h.Tag(), transferTag: c.newTransferTag()}
	} else if tag != x.transferTag || h.Tag() != x.tag {
		return violationf("a Text Request continues none")
	}
	if len(x.request)+h.DataLength() > wire.MaxText {
		return violationf("a Text Request is longer than %d bytes", wire.MaxText)
	}
	part := make([]byte, h.DataLength())
	if err := c.readData(part); err != nil {
		return err
	}
	x.request = append(x.request, part...)
	if !h.Has(wire.Continue) && len(x.request) > 0 {
		offer, err := wire.ParseText(x.request)
		if err != nil {
			return violation{err}
		}
		x.request, x.response = nil, c.answerText(offer).Bytes()
	}
	c.sendText(h)
	return nil
}

func (c *conn) sendText(request *wire.Header) {
	x := &c.text
	n := min(len(x.response), c.transfer.SendSegment)
	h := wire.NewHeader(wire.TextResponse, 0, x.tag)
	h.Set(wire.TargetTransferTag, x.transferTag)
	if n < len(x.response) {
		h[1] = wire.Continue
	} else if request.Has(wire.Final) {
		h[1] = wire.Final
		h.Set(wire.TargetTransferTag, wire.NoTag)
	}
	c.sendStatus(&h, x.response[:n])
	x.response = x.response[n:]
}

func (c *conn) answerText(offer wire.Text) (answer wire.Text) {
	listed := false
	for _, p := range offer {
		switch {
		case p.Key == "SendTargets" && !listed && (p.Value != "All" || c.nexus == nil):
			listed = true
			c.unlocked(func() { c.sendTargets(p.Value, &answer) })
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
func (c *conn) sendTargets(wanted string, answer *wire.Text) {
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
