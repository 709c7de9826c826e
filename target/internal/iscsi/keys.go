package iscsi

import (
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/target/internal/wire"
)

// The range of the keys that are lengths.
const minLength, maxLength = 512, 1<<24 - 1

// Reserved answers (RFC 7143, 6.2).
const (
	answerReject        = "Reject"
	answerIrrelevant    = "Irrelevant"
	answerNotUnderstood = "NotUnderstood"
)

// defaultTransfer holds for each key that the initiator does not offer (RFC 7143, 13).
var defaultTransfer = Transfer{
	InitialR2T: true, ImmediateData: true, RecvSegment: 8192, SendSegment: 8192,
	MaxBurst: 256 << 10, FirstBurst: 64 << 10, MaxR2T: 1,
}

var (
	identityKeys = []string{"InitiatorName", "InitiatorAlias", "TargetName", "SessionType"}
	securityKeys = []string{"AuthMethod", "CHAP_A", "CHAP_I", "CHAP_C", "CHAP_N", "CHAP_R"}
	// dataKeys mean nothing to a discovery session.
	dataKeys = []string{
		"MaxConnections", "InitialR2T", "ImmediateData", "MaxBurstLength", "FirstBurstLength",
		"MaxOutstandingR2T", "DataPDUInOrder", "DataSequenceInOrder", "TaskReporting",
	}
)

// negotiation is the operational keys of one login.
type negotiation struct {
	limits    Limits
	discovery bool
	alias     string
	seen      map[string]string
	declared  bool

	transfer Transfer
	digests  wire.Digests
}

func newNegotiation(limits Limits, discovery bool, alias string) negotiation {
	n := negotiation{limits: limits, discovery: discovery, alias: alias, seen: make(map[string]string), transfer: defaultTransfer}
	n.transfer.SendSegment = min(n.transfer.SendSegment, limits.SendSegment)
	return n
}

// check refuses a key that comes twice, unless it only repeats who wants what.
func (n *negotiation) check(offer wire.Text) error {
	const maxKeys = 1024
	for _, p := range offer {
		if earlier, ok := n.seen[p.Key]; ok && (earlier != p.Value || !slices.Contains(identityKeys, p.Key)) {
			return refuse(statusInitiatorError, "the key %q came twice", p.Key)
		}
		if n.seen[p.Key] = p.Value; len(n.seen) > maxKeys {
			return refuse(statusInitiatorError, "the login has more than %d keys", maxKeys)
		}
	}
	return nil
}

// answer responds to the operational keys in offer. With declare, it adds what
// the target has to say unasked.
func (n *negotiation) answer(offer wire.Text, answer *wire.Text, declare bool) {
	// FirstBurstLength must not exceed this one, which may come after it.
	if value, ok := offer.Get("MaxBurstLength"); ok {
		n.negotiate("MaxBurstLength", value)
	}
	for _, p := range offer {
		reserved := p.Value == answerReject || p.Value == answerIrrelevant || p.Value == answerNotUnderstood
		switch {
		case reserved, slices.Contains(identityKeys, p.Key), slices.Contains(securityKeys, p.Key):
		case n.discovery && slices.Contains(dataKeys, p.Key):
			answer.Add(p.Key, answerIrrelevant)
		default:
			if value := n.negotiate(p.Key, p.Value); value != "" {
				answer.Add(p.Key, value)
			}
		}
	}
	if declare && !n.declared {
		n.declared, n.transfer.RecvSegment = true, n.limits.RecvSegment
		answer.Add("MaxRecvDataSegmentLength", strconv.Itoa(n.limits.RecvSegment))
		if n.alias != "" {
			answer.Add("TargetAlias", n.alias)
		}
	}
}

// negotiate applies one key, and returns its answer if it has one.
func (n *negotiation) negotiate(key, value string) string {
	ours, agreed := &n.limits, &n.transfer
	switch key {
	case "HeaderDigest":
		return chooseDigest(value, ours.HeaderDigests, &n.digests.Header)
	case "DataDigest":
		return chooseDigest(value, ours.DataDigests, &n.digests.Data)
	case "InitialR2T":
		return boolean(value, value == "Yes" || ours.InitialR2T, &agreed.InitialR2T)
	case "ImmediateData":
		return boolean(value, value == "Yes" && ours.ImmediateData, &agreed.ImmediateData)
	case "DataPDUInOrder", "DataSequenceInOrder":
		return boolean(value, true, new(bool))
	case "IFMarker", "OFMarker", "RDMAExtensions":
		return boolean(value, false, new(bool))
	case "MaxRecvDataSegmentLength":
		if lesser(value, minLength, maxLength, ours.SendSegment, &agreed.SendSegment) == answerReject {
			return answerReject
		}
		return ""
	case "MaxBurstLength":
		return lesser(value, minLength, maxLength, ours.MaxBurst, &agreed.MaxBurst)
	case "FirstBurstLength":
		return lesser(value, minLength, maxLength, min(ours.FirstBurst, agreed.MaxBurst), &agreed.FirstBurst)
	case "MaxOutstandingR2T":
		return lesser(value, 1, 65535, ours.MaxR2T, &agreed.MaxR2T)
	case "MaxConnections":
		return lesser(value, 1, 65535, 1, new(int))
	case "ErrorRecoveryLevel":
		return lesser(value, 0, 2, 0, new(int))
	case "iSCSIProtocolLevel":
		return lesser(value, 0, 31, 1, new(int))
	case "DefaultTime2Retain":
		return lesser(value, 0, 3600, 0, new(int))
	case "DefaultTime2Wait":
		if seconds, ok := wire.ParseNumber(value, 0, 3600); ok {
			return strconv.Itoa(max(seconds, ours.Time2Wait))
		}
		return answerReject
	case "TaskReporting":
		return choose(value, "RFC3720")
	case "IFMarkInt", "OFMarkInt", "SendTargets", "TargetAlias", "TargetAddress", "TargetPortalGroupTag":
		return answerReject
	}
	return answerNotUnderstood
}

// finish checks the result against what the target insists on.
func (n *negotiation) finish() error {
	if !n.digests.Header && !slices.Contains(n.limits.HeaderDigests, "None") ||
		!n.digests.Data && !slices.Contains(n.limits.DataDigests, "None") {
		return refuse(statusInitiatorError, "the target requires a CRC32C digest that the initiator did not offer")
	}
	return nil
}

// choose returns the first of a list of values that is supported.
func choose(list string, supported ...string) string {
	for value := range strings.SplitSeq(list, ",") {
		if slices.Contains(supported, value) {
			return value
		}
	}
	return answerReject
}

// chooseDigest follows the initiator's order, unless the target puts CRC32C first.
func chooseDigest(list string, supported []string, on *bool) string {
	value := choose(list, supported...)
	if supported[0] == "CRC32C" && choose(list, "CRC32C") != answerReject {
		value = "CRC32C"
	}
	*on = value == "CRC32C"
	return value
}

func boolean(offered string, result bool, agreed *bool) string {
	if offered != "Yes" && offered != "No" {
		return answerReject
	}
	if *agreed = result; result {
		return "Yes"
	}
	return "No"
}

func lesser(offered string, least, most, ours int, agreed *int) string {
	n, ok := wire.ParseNumber(offered, least, most)
	if !ok {
		return answerReject
	}
	*agreed = min(n, ours)
	return strconv.Itoa(*agreed)
}
