package report

import (
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestVerdictFollowsTheMedianOfEachRoundsRatio(t *testing.T) {
	// The ratios are 1, 3 and 0.5. The ratio of the medians would be 1.5.
	samples := []Sample{{10, 10}, {60, 20}, {30, 60}}
	for _, c := range []struct {
		row     Row
		median  float64
		verdict string
	}{
		{Row{Peer: "p", Floor: 0.5, Goal: 1}, 1, "goal met"},
		{Row{Peer: "p", Floor: 1, Goal: 1.2}, 1, "floor met"},
		{Row{Peer: "p", Floor: 1.2, Goal: 2}, 1, "FLOOR MISSED"},
		{Row{AtMost: true, Floor: 50, Goal: 20}, 30, "floor met"},
		{Row{AtMost: true, Floor: 20}, 30, "FLOOR MISSED"},
		{Row{}, 30, ""},
	} {
		c.row.Samples = samples
		if s, err := c.row.summarise(); err != nil || s.Median != c.median || s.Verdict != c.verdict {
			t.Errorf("%+v: got %v, %q, %v; want %v, %q", c.row, s.Median, s.Verdict, err, c.median, c.verdict)
		}
	}
}

func TestWriteGivesATableAndJSONThatReadsBack(t *testing.T) {
	row := &Row{Section: "lun", ID: "write", Work: "write 1 MiB", Unit: "MiB/s", Peer: "raw", Floor: 0.85, Goal: 1.2}
	row.Add(300, 200)
	row.Add(100, 200)
	var table strings.Builder
	options := Options{JSON: filepath.Join(t.TempDir(), "rows.json")}
	if err := options.Write(&table, []*Row{row, {ID: "not-run"}}); err != nil {
		t.Fatal(err)
	}
	const want = "write write 1 MiB 200 MiB/s raw: 200 1x 0.5 to 1.5 0.85 1.2 floor met"
	if got := strings.Join(strings.Fields(table.String()), " "); !strings.HasSuffix(got, want) {
		t.Errorf("the table is %q, and should end in %q", got, want)
	}
	if rows, err := Read(options.JSON); err != nil || !reflect.DeepEqual(rows, []*Row{row}) {
		t.Errorf("read back %+v, %v", rows, err)
	}
	row.Add(1, 0)
	if options.Write(&table, []*Row{row}) == nil {
		t.Error("a peer that did nothing gave a ratio")
	}
}
