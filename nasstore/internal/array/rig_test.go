package array

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/memstore"
	"github.com/hdfslun/hdfslun/store"
	"github.com/hdfslun/hdfslun/store/storetest"
)

var must, want = storetest.Must, storetest.Want

// rig is filers in memory, and every connection that a client has made to each.
type rig struct {
	*testing.T
	seed   uint64
	filers []*memstore.Servers
	wires  [][]*memstore.Client
}

func newRig(t *testing.T, seed uint64, filers int) *rig {
	r := &rig{T: t, seed: seed, wires: make([][]*memstore.Client, filers)}
	for range filers {
		r.filers = append(r.filers, memstore.New(seed))
	}
	return r
}

// bubble runs a test on a fake clock, with three members and a spare filer.
func bubble(t *testing.T, test func(r *rig, a *Array)) {
	synctest.Test(t, func(t *testing.T) {
		r := newRig(t, 1, 4)
		test(r, r.open(0, 1, 2))
	})
}

// eachMember runs a test with each member in turn as its victim.
func eachMember(t *testing.T, test func(r *rig, a *Array, victim int)) {
	for victim := range 3 {
		bubble(t, func(r *rig, a *Array) { test(r, a, victim) })
	}
}

func (r *rig) mounts(filers ...int) (mounts []Mount) {
	for _, i := range filers {
		r.seed++
		wire := r.filers[i].Client(r.seed)
		r.wires[i] = append(r.wires[i], wire)
		mounts = append(mounts, Mount{Path: fmt.Sprint("/mnt/", i), Tree: wire})
	}
	return mounts
}

func (r *rig) open(filers ...int) *Array {
	r.Helper()
	a, err := Open(r.Context(), r.mounts(filers...), Options{Create: true})
	must(r, err)
	r.Cleanup(func() { must(r, a.Close()) })
	return a
}

// all does something to every connection to a filer.
func (r *rig) all(filer int, do func(*memstore.Client)) {
	for _, wire := range r.wires[filer] {
		do(wire)
	}
}

func (r *rig) lose(filer int) { r.all(filer, (*memstore.Client).CutOff) }
func (r *rig) hang(filer int) { r.all(filer, (*memstore.Client).Freeze) }

func (r *rig) restore(filer int) {
	r.all(filer, (*memstore.Client).Reconnect)
	r.all(filer, (*memstore.Client).Thaw)
}

// holders returns the filers that have a file of the array.
func (r *rig) holders(name string) (filers []int) {
	for i, filer := range r.filers {
		if slices.ContainsFunc(filer.Files(), func(f memstore.File) bool { return f.Name == dataDir+"/"+name }) {
			filers = append(filers, i)
		}
	}
	return filers
}

func (r *rig) fileWith(filer int, part string) string {
	r.Helper()
	for _, f := range r.filers[filer].Files() {
		if strings.Contains(f.Name, part) {
			return f.Name
		}
	}
	r.Fatalf("filer %d has no %s", filer, part)
	return ""
}

// backUp returns a function that puts a filer back as it is now.
func (r *rig) backUp(filer int) func() {
	direct, saved := r.filers[filer].Client(0), map[string][]byte{}
	for _, f := range r.filers[filer].Files() {
		saved[f.Name] = make([]byte, f.Size)
		must(r, direct.ReadAt(r.Context(), f.Name, saved[f.Name], 0, nil))
	}
	return func() {
		r.wipe(filer)
		for name, data := range saved {
			must(r, storetest.Put(r.Context(), direct, name, data))
		}
	}
}

func (r *rig) wipe(filer int) {
	entries, err := r.filers[filer].Client(0).List(r.Context(), "")
	must(r, err)
	for _, entry := range entries {
		must(r, r.filers[filer].Delete(entry.Name))
	}
}

func (r *rig) fill(a *Array, prefix string, count int) {
	r.Helper()
	for i := range count {
		must(r, storetest.Put(r.Context(), a, fmt.Sprint(prefix, i), storetest.Pattern(byte(i), 1000)))
	}
}

func (r *rig) wantFilled(a *Array, prefix string, count int) {
	r.Helper()
	for i := range count {
		storetest.WantFile(r, a, fmt.Sprint(prefix, i), storetest.Pattern(byte(i), 1000))
	}
}

func (r *rig) swap(a *Array, key string, old store.Version, value string) store.Version {
	r.Helper()
	next := old.Next(old.Number + 1)
	must(r, a.Swap(r.Context(), key, old, next, []byte(value)))
	return next
}

// repair demands that a repair cures everything, and that a dry run changes nothing. It returns what was cured.
func (r *rig) repair(a *Array) []string {
	r.Helper()
	var reports []RepairReport
	for _, dry := range []bool{true, false, true} {
		before := r.inventory()
		report, err := a.Repair(r.Context(), RepairOptions{ReadData: true, DryRun: dry})
		must(r, err)
		if reports = append(reports, report); len(report.Problems) > 0 || dry && r.inventory() != before {
			r.Fatalf("dry run %v: %+v", dry, report)
		}
	}
	if len(reports[2].Repaired) > 0 {
		r.Fatalf("still to repair: %q", reports[2].Repaired)
	}
	return reports[1].Repaired
}

func (r *rig) inventory() (all string) {
	for _, filer := range r.filers {
		all += fmt.Sprint(filer.Files())
	}
	return all
}

func (r *rig) wantOnlyMarkers() {
	r.Helper()
	time.Sleep(time.Minute)
	for i, filer := range r.filers {
		if names := storetest.Walk(r, filer.Client(0), ""); len(names) > 1 {
			r.Fatalf("filer %d holds %q", i, names)
		}
	}
}
