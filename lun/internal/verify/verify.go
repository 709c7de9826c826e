// Package verify reads what a disk has stored, and says which of its blocks are damaged or out of reach. It serves both
// the check that an operator asks for and the scrub.
package verify

import (
	"context"
	"fmt"
	"time"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/lun/internal/blocks"
	"github.com/hdfslun/hdfslun/lun/internal/extents"
	"github.com/hdfslun/hdfslun/lun/internal/fault"
	"github.com/hdfslun/hdfslun/lun/internal/format"
	"github.com/hdfslun/hdfslun/lun/internal/link"
	"github.com/hdfslun/hdfslun/lun/internal/memo"
	"github.com/hdfslun/hdfslun/lun/internal/reader"
	"github.com/hdfslun/hdfslun/store"
)

const (
	gatherBlocks = 4096
	maxProblems  = 10000
)

// Findings is what is wrong with one disk.
type Findings struct {
	Files                int
	Bytes                int64
	Problems             []string
	Repaired             []string
	Damaged, Unreachable blocks.List
}

func (f *Findings) problem(text string) {
	if text != "" && len(f.Problems) < maxProblems {
		f.Problems = append(f.Problems, text)
	}
}

func (f *Findings) fail(block uint64, kind extents.Kind) {
	if kind == extents.Unreachable {
		f.Unreachable.Add(blocks.One(block))
	} else if kind.Failed() {
		f.Damaged.Add(blocks.One(block))
	}
}

// verdict is what is known of one file.
type verdict struct {
	at      time.Time
	size    int64
	problem string
	failed  map[uint32]extents.Kind // by a block's place in its chunk, or its frame's in the log
	read    []uint64                // of a log: a bit for each frame that has been read
}

func (v *verdict) fail(place uint32, kind extents.Kind) {
	if kind.Failed() {
		if v.failed == nil {
			v.failed = map[uint32]extents.Kind{}
		}
		v.failed[place] = kind
	}
}

// Verdicts remembers files, so that one which many disks share is read once.
type Verdicts struct {
	files *memo.Cache[format.File, *verdict]
}

// NewVerdicts returns a memory of about so many bytes.
func NewVerdicts(bytes int64) Verdicts { return Verdicts{memo.New[format.File, *verdict](bytes)} }

// Verifier verifies one disk after another. It is for one goroutine.
type Verifier struct {
	Link     *link.Link
	Verdicts Verdicts
	// Since is the time before which a verdict is too old.
	Since time.Time
	// ReadData verifies every block, not only that the files are there.
	ReadData bool
	// Mend restores what a second file or another replica has intact.
	Mend bool
	// EveryReplica also has the store read the replicas that were not needed.
	EveryReplica bool

	sizes  map[format.File]int64 // as listed
	listed map[format.ID]bool
}

// List looks at the sizes of all files of a lineage at once, which spares a call for each.
func (v *Verifier) List(ctx context.Context, lineage format.Lineage) error {
	if v.listed == nil {
		v.sizes, v.listed = map[format.File]int64{}, map[format.ID]bool{}
	}
	for _, a := range lineage {
		if v.listed[a.ID] {
			continue
		}
		files, _, err := v.Link.ListFiles(ctx, a.ID)
		if err != nil {
			return err
		}
		for _, f := range files {
			v.sizes[f.File] = f.Size
		}
		v.listed[a.ID] = true
	}
	return nil
}

// Disk verifies a disk from a block on. After each chunk, step is told the next block and how much was looked at.
func (v *Verifier) Disk(ctx context.Context, d *reader.Disk, f *reader.Fetcher, from uint64, found *Findings, step func(next uint64, bytes int64) error) error {
	w := walk{Verifier: v, disk: d, fetcher: f, found: found, logs: map[format.Number]*verdict{}}
	if err := w.root(ctx); err != nil {
		return err
	}
	for n, end := d.Map.ChunkBlocks(), format.BlocksIn(d.Map.Size()); from < end; {
		var (
			view  *extents.View
			entry chunkmap.Entry
		)
		err := d.Map.Read(func(st *extents.State) {
			if from = st.NextStored(from, end); from < end {
				r := d.Map.Chunk(from / n)
				view, entry, from = d.Map.Capture(st, nil, blocks.Range{From: r.From, To: min(r.To, end)}), st.Entry(from/n), r.To
			}
		})
		if view == nil {
			return err
		}
		err = w.chunk(ctx, view, entry)
		if d.Map.Unpin(view); err == nil {
			err = step(from, w.looked)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// judge returns the verdict on a file, which examine completes if there is none yet.
func (v *Verifier) judge(ctx context.Context, f format.File, size int64, examine func(*verdict) error) (*verdict, error) {
	if known, ok := v.Verdicts.files.Get(f); ok && known.size >= size && !known.at.Before(v.Since) {
		return known, nil
	}
	found := &verdict{at: time.Now(), size: size}
	if err := examine(found); err != nil {
		return nil, err
	}
	v.Verdicts.files.Add(f, found, 200+8*int64(len(found.read))+16*int64(len(found.failed)))
	return found, ctx.Err()
}

// measure says what is wrong with a file that should have at least size bytes.
func (v *Verifier) measure(ctx context.Context, f format.File, size int64) (problem string, _ error) {
	if have, ok := v.sizes[f]; ok && have >= size {
		return "", nil
	}
	have, err := v.Link.Length(ctx, f.Name()) // it may be newer than the listing, or open
	switch {
	case fault.IsLoss(err):
		return f.Name() + " is missing", nil
	case err != nil:
		return "", err
	case have < size:
		return fmt.Sprintf("%s has %d of its %d bytes", f.Name(), have, size), nil
	}
	return "", nil
}

// heal has the store read every replica of a finished file.
func (v *Verifier) heal(ctx context.Context, f format.File, found *Findings) {
	healer, ok := v.Link.Store.(store.Healer)
	if !ok || !v.EveryReplica {
		return
	}
	if bad, err := healer.Heal(ctx, f.Name()); bad > 0 {
		found.Repaired = append(found.Repaired, fmt.Sprintf("%d bad or missing replicas of %s", bad, f.Name()))
	} else if err != nil && ctx.Err() == nil {
		v.Link.Log.Warn("cannot verify all replicas of a file", "file", f.Name(), "error", err)
	}
}
