package lun

import "slices"

const maxFindings = 10000 // of each kind, for each LUN

// CheckOptions configures Pool.Check.
type CheckOptions struct {
	Names    []string // the LUNs to check, with their snapshots; none means all
	ReadData bool     // verify every checksum, not only that the files are there
	Repair   bool     // delete orphans; nothing else is ever changed
	// Progress is told how many of one disk's blocks have been looked at, in bytes.
	Progress func(done, total int64)
}

// Report is the result of a check.
type Report struct {
	LUNs    []DiskReport `json:"luns"`
	Orphans []string     `json:"orphans"` // files that nothing needs
	Removed int          `json:"removed"`
}

// DiskReport is the result for one LUN or snapshot.
type DiskReport struct {
	Name     string   `json:"name"`
	Files    int      `json:"files"`
	Bytes    int64    `json:"bytes"`
	Problems []string `json:"problems,omitempty"`
	Damaged  []Range  `json:"damaged,omitempty"` // the parts of the disk that cannot be read
}

// Range is a part of a disk, in bytes.
type Range struct {
	Offset int64 `json:"offset"`
	Length int64 `json:"length"`
}

// Healthy reports whether nothing is damaged. Orphans are harmless.
func (r Report) Healthy() bool { return !slices.ContainsFunc(r.LUNs, DiskReport.damaged) }

func (r DiskReport) damaged() bool { return len(r.Problems)+len(r.Damaged) > 0 }

func (r *DiskReport) problem(text string) {
	if len(r.Problems) < maxFindings {
		r.Problems = append(r.Problems, text)
	}
}

// lose adds a block to the damaged ranges. Past their limit, the last one grows to cover the rest.
func (r *DiskReport) lose(block uint64) {
	off := int64(block) * BlockSize
	if n := len(r.Damaged) - 1; n >= 0 && (r.Damaged[n].Offset+r.Damaged[n].Length == off || n == maxFindings) {
		r.Damaged[n].Length = off + BlockSize - r.Damaged[n].Offset
	} else {
		r.Damaged = append(r.Damaged, Range{off, BlockSize})
	}
}
