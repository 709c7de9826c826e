package chunkmap

import (
	"bytes"
	"crypto/sha256"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/nvramsim"
)

var sampleLabel = Label{LUN: [16]byte{1, 2, 3}, Epoch: 4, Position: 5, Name: "disk0"}

// sample returns the bytes of a table with records in three pages, and its entries.
func sample(t testing.TB) ([]byte, model) {
	memory := nvramsim.New(1, false)
	table := openOn(t, memory)
	defer table.Close()
	m := fill(t, table, 9, 40)
	must(t, table.SetLabel(sampleLabel))
	return memory.Bytes(), m
}

// openDamaged checks that an image opens as a table that works, and returns what it held.
func openDamaged(t testing.TB, image []byte) (got model, label Label, discarded string) {
	memory := nvramsim.Holding(image, 1, false)
	table := openOn(t, memory)
	got, label, discarded = contents(t, table), table.Label(), table.Discarded()
	if discarded != "" && (len(got) != 0 || label != Label{}) {
		t.Fatalf("%d entries and %+v were kept, though %s", len(got), label, discarded)
	}
	fill(t, table, 4, 100)
	want := contents(t, table)
	must(t, table.Close())
	table = openOn(t, memory)
	defer table.Close()
	if want.check(t, table); table.Discarded() != "" || table.Label() != label {
		t.Fatalf("the second opening has %+v: %s", table.Label(), table.Discarded())
	}
	return got, label, discarded
}

func (m model) checkSubset(t testing.TB, got model) {
	for chunk, e := range got {
		if e != m[chunk] {
			t.Fatalf("chunk %d has %v, want %v or nothing", chunk, e, m[chunk])
		}
	}
}

func TestAFlippedBitCostsOneRecordOrTheTable(t *testing.T) {
	image, m := sample(t)
	for at := range image {
		if word := at &^ 15; at >= 1024 && bytes.Count(image[word:word+16], []byte{0}) == 16 && at%97 != 0 {
			continue // most of the empty space
		}
		damaged := slices.Clone(image)
		damaged[at] ^= 1 << (at % 8)
		got, label, discarded := openDamaged(t, damaged)
		m.checkSubset(t, got)
		if discarded != "" && at >= pageSize || discarded == "" && (len(got) < len(m)-1 || label != sampleLabel) {
			t.Fatalf("byte %d: %d of %d entries and %+v are left: %s", at, len(got), len(m), label, discarded)
		}
	}
}

func TestPagesOutOfPlaceAreSurvived(t *testing.T) {
	image, m := sample(t)
	page := func(n int) []byte { return image[n*pageSize:][:pageSize] }
	for name, c := range map[string]struct {
		image   []byte
		entries int
	}{
		"cut inside a page": {image[:2*pageSize+100], 4},
		"a page twice":      {slices.Concat(page(0), page(1), page(2), page(1)), 7},
		"a page of ones":    {slices.Concat(page(0), bytes.Repeat([]byte{0xff}, pageSize), page(2), page(3)), 5},
		"a tail too many":   {slices.Concat(image, image), 9},
	} {
		got, _, _ := openDamaged(t, c.image)
		if m.checkSubset(t, got); len(got) != c.entries {
			t.Errorf("%s: %d entries, want %d", name, len(got), c.entries)
		}
	}
}

func TestAnUnknownVersionIsDiscardedByName(t *testing.T) {
	image, _ := sample(t)
	image[versionOffset] = 2
	if _, _, discarded := openDamaged(t, image); !strings.Contains(discarded, "version 2") {
		t.Errorf("the reason is %q", discarded)
	}
}

func TestTheFormatDoesNotDrift(t *testing.T) {
	image, _ := sample(t)
	if got := fmt.Sprintf("%.8x", sha256.Sum256(image)); got != "27e50609fa0903bc" {
		t.Errorf("the sample's digest is %s: a new format needs a new version, and its description in doc.go", got)
	}
}

// FuzzOpen overwrites a part of a table, and cuts it short.
func FuzzOpen(f *testing.F) {
	image, _ := sample(f)
	f.Add([]byte("garbage"), uint16(0), uint16(7))
	f.Add([]byte{0xff, 0xff, 0xff, 0xff, 0, 0, 0, 0}, uint16(pagesOffset), uint16(0xffff))
	f.Add(image[pageSize:][:recordSize], uint16(2*pageSize), uint16(0xffff))
	f.Add([]byte{1}, uint16(undoOffset), uint16(0xffff))
	f.Fuzz(func(t *testing.T, patch []byte, at, length uint16) {
		damaged := slices.Clone(image)
		copy(damaged[int(at)%len(damaged):], patch)
		openDamaged(t, damaged[:min(int(length), len(damaged))])
	})
}
