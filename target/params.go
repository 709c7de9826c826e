package target

import (
	"cmp"
	"fmt"
	"time"

	"github.com/hdfslun/hdfslun/target/internal/iscsi"
	"github.com/hdfslun/hdfslun/target/internal/scsi"
)

// Digest says which checksums a target agrees to.
type Digest int

// The choices for Params.HeaderDigest and Params.DataDigest.
const (
	DigestAny    Digest = iota // what the initiator prefers
	DigestNone                 // never
	DigestCRC32C               // always: other logins are refused
	// DigestCRC32CIfOffered takes it wherever the initiator lists it, and does without otherwise.
	DigestCRC32CIfOffered
)

// Params limits what a target negotiates, under the names of RFC 7143,
// section 13. Zero means the default. A change applies to later logins.
type Params struct {
	HeaderDigest, DataDigest Digest
	// InitialR2T forbids Data-Out PDUs that the target has not asked for.
	InitialR2T bool
	// NoImmediateData forbids data in the command's own PDU.
	NoImmediateData bool

	// The four lengths are from 512 to 16,777,215. No command moves more than
	// 4 MiB, so larger values act as that.
	MaxRecvDataSegmentLength int // default 1 MiB
	MaxXmitDataSegmentLength int // default: what the initiator takes
	MaxBurstLength           int // default 4 MiB
	FirstBurstLength         int // default 1 MiB

	MaxOutstandingR2T int           // default 8
	DefaultTime2Wait  time.Duration // default 0
	// QueuedCommands is the command window: up to 256, by default 128.
	QueuedCommands int
	// MaxSessions, unless 0, limits the sessions of this target.
	MaxSessions int
	// NOPInterval is the silence after which the target pings: by default
	// 15 s, and never if negative.
	NOPInterval time.Duration
	// NOPTimeout is how long an initiator may take to answer a ping, to send a
	// burst of data or to accept replies: by default 30 s.
	NOPTimeout time.Duration
}

// Validate reports the first value that is out of range.
func (p Params) Validate() error {
	const maxLength = 1<<24 - 1
	for _, f := range []struct {
		name            string
		value, from, to int
	}{
		{"HeaderDigest", int(p.HeaderDigest), 0, int(DigestCRC32CIfOffered)},
		{"DataDigest", int(p.DataDigest), 0, int(DigestCRC32CIfOffered)},
		{"MaxRecvDataSegmentLength", p.MaxRecvDataSegmentLength, 512, maxLength},
		{"MaxXmitDataSegmentLength", p.MaxXmitDataSegmentLength, 512, maxLength},
		{"MaxBurstLength", p.MaxBurstLength, 512, maxLength},
		{"FirstBurstLength", p.FirstBurstLength, 512, maxLength},
		{"MaxOutstandingR2T", p.MaxOutstandingR2T, 1, 65535},
		{"DefaultTime2Wait", int(p.DefaultTime2Wait / time.Second), 0, 3600},
		{"QueuedCommands", p.QueuedCommands, 1, 256},
		{"MaxSessions", p.MaxSessions, 0, 65535},
	} {
		if f.value != 0 && (f.value < f.from || f.value > f.to) {
			return fmt.Errorf("%s must be from %d to %d, not %d", f.name, f.from, f.to, f.value)
		}
	}
	if p.NOPTimeout < 0 {
		return fmt.Errorf("NOPTimeout must not be negative, as %v is", p.NOPTimeout)
	}
	return nil
}

// limits fills in the defaults.
func (p Params) limits() iscsi.Limits {
	length := func(n, fallback int) int { return min(cmp.Or(n, fallback), scsi.MaxTransfer) }
	digests := [...][]string{
		DigestAny: {"None", "CRC32C"}, DigestNone: {"None"}, DigestCRC32C: {"CRC32C"}, DigestCRC32CIfOffered: {"CRC32C", "None"},
	}
	return iscsi.Limits{
		HeaderDigests: digests[p.HeaderDigest],
		DataDigests:   digests[p.DataDigest],
		Transfer: iscsi.Transfer{
			InitialR2T:    p.InitialR2T,
			ImmediateData: !p.NoImmediateData,
			RecvSegment:   length(p.MaxRecvDataSegmentLength, 1<<20),
			SendSegment:   length(p.MaxXmitDataSegmentLength, scsi.MaxTransfer),
			MaxBurst:      length(p.MaxBurstLength, scsi.MaxTransfer),
			FirstBurst:    length(p.FirstBurstLength, 1<<20),
			MaxR2T:        cmp.Or(p.MaxOutstandingR2T, 8),
		},
		Time2Wait:    int(p.DefaultTime2Wait / time.Second),
		Window:       cmp.Or(p.QueuedCommands, 128),
		MaxSessions:  p.MaxSessions,
		PingInterval: cmp.Or(p.NOPInterval, 15*time.Second),
		Patience:     cmp.Or(p.NOPTimeout, 30*time.Second),
	}
}
