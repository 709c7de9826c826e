package tune

import (
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/store/storetest"
)

// invented returns a report in which each workload has the given speeds at 1, 4, 16... MiB.
func invented(speeds map[workload][]float64) *Report {
	r := &Report{Store: "/a <script>alert(1)</script>", Started: time.Unix(1e9, 0).UTC(), Seconds: 3, Space: units.GiB}
	for _, w := range workloads {
		r.Results = append(r.Results, Result{Mode: plainFiles, Workload: w.name, MiBPerSecond: 1000, OpsPerSecond: 1000, P99: 0.001})
		for i, speed := range speeds[w] {
			size := units.MiB << (2 * i)
			// The LUN without a log is faster here, and must not be what is recommended from.
			for mode, speed := range map[string]float64{withLog: speed, withoutLog: 1e6 / speed} {
				r.Results = append(r.Results, Result{Mode: mode, ChunkSize: size, Workload: w.name,
					MiBPerSecond: speed, OpsPerSecond: speed, P99: 1 / speed, SentPerByte: 4.3, FilesPerTiB: units.TiB / size})
			}
		}
	}
	r.Recommendations = recommend(r.Results)
	return r
}

var someSpeeds = map[workload][]float64{
	sequentialWrite: {50, 100, 95, 80},
	sequentialRead:  {10, 60, 80, 100},
	randomWrite:     {100, 89, 85, 5},
	randomRead:      {100, 100, 100, 100},
}

func TestRecommendsTheLargestSizeThatIsAboutAsFast(t *testing.T) {
	want := []Recommendation{
		{"sequential write", 16 * units.MiB, "95 MiB/s, within 10% of the fastest (4 MiB) with fewer files; sends 4.3x what is written; 65,536 files per TiB"},
		{"sequential read", 64 * units.MiB, "100 MiB/s, the fastest from 1 MiB up; 16,384 files per TiB"},
		{"random write", units.MiB, "100 ops/s, the fastest from 1 MiB up; sends 4.3x what is written; 1,048,576 files per TiB"},
		{"random read", 64 * units.MiB, "100 ops/s, within 10% of the fastest (1 MiB) with fewer files; 16,384 files per TiB"},
		{"mixed", 16 * units.MiB, "at least 80% of the best speed in every workload; 65,536 files per TiB"},
	}
	if got := invented(someSpeeds).Recommendations; !slices.Equal(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestTinyChunksAreRecommendedOnlyIfNothingElseWasTried(t *testing.T) {
	var tiny []Result
	for _, w := range workloads {
		tiny = append(tiny, Result{Mode: withLog, ChunkSize: 4 * units.KiB, Workload: w.name, MiBPerSecond: 1e9, OpsPerSecond: 1e9})
	}
	others := invented(someSpeeds)
	if got := recommend(slices.Concat(tiny, others.Results)); !slices.Equal(got, others.Recommendations) {
		t.Errorf("got %+v", got)
	}
	if got := recommend(tiny); len(got) != 5 || got[4].ChunkSize != 4*units.KiB {
		t.Errorf("alone: %+v", got)
	}
}

func saved(t *testing.T, r *Report) func(extension string) string {
	dir := t.TempDir()
	storetest.Must(t, r.Save(dir))
	return func(extension string) string {
		text, err := os.ReadFile(filepath.Join(dir, "tune."+extension))
		storetest.Must(t, err)
		return string(text)
	}
}

func TestTheFilesHoldEveryResult(t *testing.T) {
	report := invented(someSpeeds)
	file := saved(t, report)
	var decoded Report
	if err := json.Unmarshal([]byte(file("json")), &decoded); err != nil || !reflect.DeepEqual(&decoded, report) {
		t.Errorf("the JSON reads back as %+v, %v", decoded, err)
	}
	rows, err := csv.NewReader(strings.NewReader(file("csv"))).ReadAll()
	if err != nil || len(rows) != 1+len(report.Results) || rows[1][slices.Index(rows[0], "mib_per_second")] != "1000" {
		t.Errorf("the CSV reads back as %q, %v", rows, err)
	}
	page := strings.ReplaceAll(file("html"), `xmlns="http://www.w3.org/2000/svg"`, "")
	for _, banned := range []string{"<script", "http:", "https:", "src=", "ZgotmplZ", "NaN"} {
		if strings.Contains(page, banned) {
			t.Errorf("the page has %q", banned)
		}
	}
	if !strings.Contains(page, "/a &lt;script&gt;") || strings.Count(page, "<svg") != 3 {
		t.Error("the page lacks the store's name or a plot")
	}
}

func TestThePlotIsXMLWithEachPointInItsFrame(t *testing.T) {
	oneSize := map[workload][]float64{sequentialWrite: {1000}, sequentialRead: {1}, randomWrite: {1e-3}, randomRead: {999}}
	for _, speeds := range []map[workload][]float64{someSpeeds, oneSize} {
		decoder, points := xml.NewDecoder(strings.NewReader(saved(t, invented(speeds))("svg"))), 0
		for {
			token, err := decoder.Token()
			if errors.Is(err, io.EOF) {
				break
			}
			storetest.Must(t, err)
			if start, ok := token.(xml.StartElement); ok && start.Name.Local == "circle" {
				var c struct {
					X     int    `xml:"cx,attr"`
					Y     int    `xml:"cy,attr"`
					Label string `xml:"title"`
				}
				storetest.Must(t, decoder.DecodeElement(&c, &start))
				if c.X < 0 || c.X > plotWidth || c.Y < 0 || c.Y > plotHeight {
					t.Errorf("%+v is outside its frame", c)
				}
				if c.Label != "" {
					points++
				}
			}
		}
		if want := 2 * len(workloads) * len(speeds[randomRead]); points != want {
			t.Errorf("%d points, want %d", points, want)
		}
	}
}

func TestPercentilesAreWithinABucket(t *testing.T) {
	m := newMeter(randomRead, units.MiB, time.Second)
	for ms := range 1000 {
		m.note(time.Duration(ms+1) * time.Millisecond)
	}
	for share, want := range map[float64]float64{0.5: 500, 0.99: 990, 1: 1000} {
		if got := m.percentile(share); got < want || got > want*math.Exp(1.0/stepsPerE) {
			t.Errorf("at %v: %v ms, want %v", share, got, want)
		}
	}
}
