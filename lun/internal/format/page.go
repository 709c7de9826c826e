package format

import "slices"

// PageSnapshots is the most snapshots that one page lists.
const PageSnapshots = 64

// Page is some of a LUN's snapshots, oldest first. A change writes one page anew, however many the LUN has.
type Page struct {
	Preamble
	Snapshots []Snapshot `json:"snapshots"`
}

// With returns a page of other snapshots, which keeps what this program does not know of those in p and also.
func (p Page) With(snapshots []Snapshot, also Page) Page {
	p.Format, p.Snapshots, p.unknown = Version, snapshots, joinUnknown(p.unknown, also.unknown)
	return p
}

// Encode returns the file's content, which is stored as twins.
func (p Page) Encode() []byte { return encodeJSON(p, p.unknown) }

// DecodePage is the inverse of Encode.
func DecodePage(stored []byte) (p Page, err error) {
	if err = decodeJSON(stored, &p, &p.Preamble); err == nil && slices.ContainsFunc(p.Snapshots, func(s Snapshot) bool { return !s.Root.valid() }) {
		err = ErrCorrupt
	}
	return p, err
}
