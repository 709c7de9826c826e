// Package report is the form in which every benchmark gives its results.
//
// A Row is one kind of work, measured in several rounds. With a peer, its figure is the median of the rounds'
// ratios, each taken against the peer's figure from the same round, so that a noisy machine cancels out. Without
// one, it is the median of the measurements. Either is set beside a floor, which is required, and a goal.
package report

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"strconv"
	"text/tabwriter"
)

// Row is one line of a report.
type Row struct {
	Section string  `json:"section"`
	ID      string  `json:"id"`             // a short name that stays the same from run to run
	Work    string  `json:"work"`           // what was measured, in words
	Unit    string  `json:"unit"`           // of the samples
	Peer    string  `json:"peer,omitempty"` // empty if the figure is not a ratio
	AtMost  bool    `json:"at_most"`        // smaller is better
	Floor   float64 `json:"floor,omitzero"` // 0 if there is none
	Goal    float64 `json:"goal,omitzero"`  // likewise

	Samples []Sample `json:"samples"`
}

// Sample is one round's measurement, and the peer's.
type Sample struct {
	Ours float64 `json:"ours"`
	Peer float64 `json:"peer,omitzero"`
}

// Add records a round. A row with no peer ignores the second argument.
func (r *Row) Add(ours, peer float64) { r.Samples = append(r.Samples, Sample{ours, peer}) }

// Median returns the middle of some values, of which there is at least one.
func Median(values []float64) float64 {
	sorted := slices.Sorted(slices.Values(values))
	return (sorted[(len(sorted)-1)/2] + sorted[len(sorted)/2]) / 2
}

// summary is a row with what follows from its samples.
type summary struct {
	Row
	Median  float64 `json:"median"`
	Lowest  float64 `json:"lowest"`
	Highest float64 `json:"highest"`
	Verdict string  `json:"verdict,omitempty"`

	ours, peer float64 // medians
}

func (r *Row) summarise() (summary, error) {
	var figures, ours, peers []float64
	for _, s := range r.Samples {
		figure := s.Ours
		if r.Peer != "" {
			figure /= s.Peer
		}
		if math.IsNaN(figure) || math.IsInf(figure, 0) {
			return summary{}, fmt.Errorf("row %s: %v against %v is no measurement", r.ID, s.Ours, s.Peer)
		}
		figures, ours, peers = append(figures, figure), append(ours, s.Ours), append(peers, s.Peer)
	}
	s := summary{Row: *r, Median: Median(figures), Lowest: slices.Min(figures), Highest: slices.Max(figures),
		ours: Median(ours), peer: Median(peers)}
	meets := func(bound float64) bool { return s.Median == bound || (s.Median < bound) == r.AtMost }
	switch {
	case r.Goal != 0 && meets(r.Goal):
		s.Verdict = "goal met"
	case r.Floor != 0 && meets(r.Floor):
		s.Verdict = "floor met"
	case r.Floor != 0:
		s.Verdict = "FLOOR MISSED"
	}
	return s, nil
}

// Options are the flags that every benchmark takes.
type Options struct {
	Tiny   bool
	Rounds int
	JSON   string
}

// AddFlags declares --tiny, --rounds and --json.
func (o *Options) AddFlags(flags *flag.FlagSet) {
	flags.BoolVar(&o.Tiny, "tiny", false, "run one very small round, only to show that the benchmark works")
	flags.IntVar(&o.Rounds, "rounds", 3, "the `number` of interleaved rounds")
	flags.StringVar(&o.JSON, "json", "", "also write the rows to this `file`, as JSON")
}

// RoundCount returns how many rounds to run.
func (o *Options) RoundCount() int {
	if o.Tiny {
		return 1
	}
	return max(o.Rounds, 1)
}

// Write prints the rows that have samples as a table, and writes them to the --json file if there is one.
func (o *Options) Write(w io.Writer, rows []*Row) error {
	summaries := []summary{}
	for _, r := range rows {
		if len(r.Samples) > 0 {
			s, err := r.summarise()
			if err != nil {
				return err
			}
			summaries = append(summaries, s)
		}
	}
	if err := o.table(w, summaries); err != nil || o.JSON == "" {
		return err
	}
	text, err := json.MarshalIndent(summaries, "", "  ")
	if err != nil {
		return err
	}
	return os.WriteFile(o.JSON, append(text, '\n'), 0o644)
}

// Read returns the rows of a file that Write wrote.
func Read(path string) (rows []*Row, err error) {
	text, err := os.ReadFile(path)
	if err == nil {
		err = json.Unmarshal(text, &rows)
	}
	return rows, err
}

func (o *Options) table(w io.Writer, summaries []summary) error {
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "ROW\tWORK\tHDFSLUN\tPEER\tMEDIAN\tSPREAD\tFLOOR\tGOAL\tVERDICT")
	for _, s := range summaries {
		peer, times := "", ""
		if s.Peer != "" {
			peer, times = s.Peer+": "+Number(s.peer), "x"
		}
		if o.Tiny {
			s.Verdict = "(tiny)"
		}
		fmt.Fprintf(table, "%s\t%s\t%s %s\t%s\t%s%s\t%s to %s\t%s\t%s\t%s\n", s.ID, s.Work, Number(s.ours), s.Unit, peer,
			Number(s.Median), times, Number(s.Lowest), Number(s.Highest), s.bound(s.Floor), s.bound(s.Goal), s.Verdict)
	}
	return table.Flush()
}

func (s *summary) bound(value float64) string {
	switch {
	case value == 0:
		return ""
	case s.AtMost:
		return "<= " + Number(value)
	}
	return Number(value)
}

// Number returns a figure to three significant digits, or whole if it is larger than that.
func Number(value float64) string {
	if math.Abs(value) >= 100 {
		return strconv.FormatFloat(value, 'f', 0, 64)
	}
	return strconv.FormatFloat(value, 'g', 3, 64)
}
