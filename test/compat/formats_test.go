package compat

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/lun"
	"github.com/hdfslun/hdfslun/nasstore"
)

var write = flag.Bool("write", false, "make the stored fixtures that do not exist yet; a released one never changes")

const (
	kib, size, chunk = 1 << 10, 1 << 20, 32 << 10

	reservation = `{"version":1,"generation":1,"registrations":[{"port":"iqn.2026-12.test.hdfslun:initiator,i,0x000000000009","key":"9"}],` +
		`"type":3,"holder":"iqn.2026-12.test.hdfslun:initiator,i,0x000000000009"}`
)

// change is a write, or with no seed an unmap.
type change struct {
	off, length int64
	seed        byte
}

// What was done to the disks, in order. Odd seeds give text, even ones noise.
var (
	beforeSnapshot = []change{{0, 2 * chunk, 1}, {3 * chunk, chunk, 2}, {5*chunk + 512, 9 * kib, 3}, {4 * kib, 8 * kib, 0}}
	afterSnapshot  = []change{{chunk + 4*kib, 4 * kib, 4}, {3*chunk + 8*kib, 8 * kib, 0}, {size - 512, 512, 5}}
	inClone        = []change{{0, chunk, 7}, {8 * chunk, 4 * kib, 6}}
)

func (c change) data() []byte {
	p := make([]byte, c.length)
	if c.seed%2 == 1 {
		copy(p, bytes.Repeat(fmt.Appendf(nil, "write %d of the fixture\n", c.seed), len(p)))
	} else if c.seed != 0 {
		_, _ = rand.NewChaCha8([32]byte{c.seed}).Read(p)
	}
	return p
}

func contents(histories ...[]change) []byte {
	disk := make([]byte, size)
	for _, history := range histories {
		for _, c := range history {
			copy(disk[c.off:], c.data())
		}
	}
	return disk
}

func must(t *testing.T, err error) {
	if t.Helper(); err != nil {
		t.Fatal(err)
	}
}

func openPool(t *testing.T, dir string, members int, create bool) *lun.Pool {
	var (
		st interface {
			lun.Store
			Close() error
		}
		paths []string
		err   error
	)
	for i := range members {
		paths = append(paths, filepath.Join(dir, fmt.Sprint("member", i)))
		must(t, os.MkdirAll(paths[i], 0o700))
	}
	if members == 1 {
		st, err = nasstore.OpenDir(t.Context(), paths[0], nasstore.Options{Create: create})
	} else {
		st, err = nasstore.OpenArray(t.Context(), paths, nasstore.Options{Create: create})
	}
	must(t, err)
	p, err := lun.NewPool(st, lun.PoolOptions{})
	must(t, err)
	t.Cleanup(func() { must(t, errors.Join(p.Close(), st.Close())) })
	return p
}

// Each fixture has a LUN whose gateway died with an open, unmerged log and a reservation; its snapshot; and a clone
// that holds part of a deleted snapshot.
func TestEachFormatOpensWhole(t *testing.T) {
	for _, f := range []struct {
		format            int
		name, compression string
		members           int
	}{{1, "directory", "zstd", 1}, {1, "array", "none", 3}, {2, "directory", "zstd", 1}} {
		t.Run(fmt.Sprint(f.format, "-", f.name), func(t *testing.T) {
			t.Parallel()
			ctx, dir, archive := t.Context(), t.TempDir(), fmt.Sprintf("../../testdata/format%d/%s.tar.gz", f.format, f.name)
			if _, err := os.Stat(archive); *write && err != nil && f.format == lun.FormatVersion {
				source := t.TempDir()
				makeFixture(t, openPool(t, source, f.members, true), f.compression)
				must(t, exec.Command("tar", "czf", archive, "--exclude=*reserve*", "--owner=0", "--group=0", "--numeric-owner", "-C", source, ".").Run())
			}
			must(t, exec.Command("tar", "xzf", archive, "--no-same-owner", "-C", dir).Run())
			p := openPool(t, dir, f.members, false)
			if version, err := p.Format(ctx); version != f.format {
				t.Fatalf("the store has format %d: %v", version, err)
			}

			report, err := p.Check(ctx, lun.CheckOptions{ReadData: true, Names: []string{"disk", "clone"}})
			if must(t, err); !report.Healthy() || len(report.LUNs) != 3 {
				t.Fatalf("check found %+v", report)
			}
			disk, err := p.Open(ctx, "disk", lun.Options{Takeover: true})
			must(t, err)
			if state, _ := disk.LoadReservations(ctx); string(state) != reservation || disk.Info().Compression != f.compression {
				t.Errorf("the LUN is %+v, with reservations %s", disk.Info(), state)
			}
			snapshot, err := p.OpenSnapshot(ctx, "disk", "kept")
			must(t, err)
			clone, err := p.Open(ctx, "clone", lun.Options{})
			must(t, err)
			for l, want := range map[*lun.LUN][]byte{
				disk: contents(beforeSnapshot, afterSnapshot), snapshot: contents(beforeSnapshot), clone: contents(beforeSnapshot, inClone),
			} {
				got := make([]byte, l.Size())
				if must(t, errors.Join(l.ReadAt(ctx, got, 0), l.Close(ctx))); !bytes.Equal(got, want) {
					t.Errorf("%s has the wrong data", l.Info().Name)
				}
			}
		})
	}
}

func makeFixture(t *testing.T, p *lun.Pool, compression string) {
	ctx := t.Context()
	apply := func(l *lun.LUN, history []change) {
		for _, c := range history {
			if c.seed == 0 {
				must(t, l.Unmap(ctx, c.off, c.length))
			} else {
				must(t, l.WriteAt(ctx, c.data(), c.off))
			}
			must(t, l.Flush(ctx))
		}
	}
	_, err := p.Create(ctx, "disk", lun.Spec{Size: size, ChunkSize: chunk, Compression: compression})
	must(t, err)
	disk, err := p.Open(ctx, "disk", lun.Options{})
	must(t, err)
	apply(disk, beforeSnapshot[:3])
	must(t, disk.Compact(ctx))
	apply(disk, beforeSnapshot[3:])
	for _, name := range []string{"kept", "gone"} {
		_, err = disk.Snapshot(ctx, name)
		must(t, err)
	}
	_, err = p.Clone(ctx, "disk", "gone", "clone")
	must(t, errors.Join(err, disk.DeleteSnapshot(ctx, "gone")))

	clone, err := p.Open(ctx, "clone", lun.Options{})
	must(t, err)
	apply(clone, inClone[:1])
	must(t, clone.Compact(ctx))
	apply(clone, inClone[1:])
	time.Sleep(7 * time.Second) // for the sweep that writes its pins
	must(t, clone.Close(ctx))

	must(t, disk.SaveReservations(ctx, []byte(reservation)))
	apply(disk, afterSnapshot)
	disk.Abandon()
}
