package main

import (
	"context"
	"fmt"
	"regexp"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/internal/testkit/report"
)

// goBenchmark is a Go benchmark, for what cannot be seen from outside. It reports a metric for each of its rows.
type goBenchmark struct {
	pkg, name string
	metrics   []metric
	tiny      []string // the arguments that make it small
	once      bool     // every round would give the same figures
}

type metric struct {
	row        *report.Row
	ours, peer string // the units under which the benchmark reports them
}

var rebuildRow = ratioRow("table", "reopen-rebuild", "10 million chunks: rebuilding from HDFS against reopening", "s", "reopening", 3, 15)

var tableSection = goSection("table", "the chunk table and the log's index", true, goBenchmark{
	pkg: "./chunkmap", name: "Reopen", tiny: []string{"-short"}, metrics: []metric{
		{row: limitRow("table", "table-heap", "a table of 10 million chunks: Go heap", "B/chunk", 64, 8), ours: "heap-B/chunk"},
		{row: limitRow("table", "table-reopen", "a table of 10 million chunks: time to reopen", "s", 5, 0.5), ours: "s/reopen"},
	},
}, goBenchmark{
	pkg: "./lun", name: "Reopen", tiny: []string{"-args", "-chunks", "10000"},
	metrics: []metric{{row: &rebuildRow, ours: "rebuild-s", peer: "reopen-s"}},
}, goBenchmark{
	pkg: "./lun/internal/logindex", name: "FullTiB", once: true, tiny: []string{"-short"}, metrics: []metric{
		{row: limitRow("table", "index", "the log's index per TiB stored, with 30% of it logged", "MiB", 1024, 64), ours: "MiB/TiB"},
	},
})

var policySection = goSection("policy", "the merge policy on full LUNs, by simulation", false,
	simulation("1TiB/uniform"), simulation("1TiB/skewed"), simulation("100TiB/uniform"), simulation("100TiB/skewed"),
	simulation("100TiB-index48GiB/uniform"), simulation("100TiB-index48GiB/skewed"))

func simulation(name string) goBenchmark {
	id, work := strings.ToLower(strings.ReplaceAll(name, "/", "-")), strings.ReplaceAll(name, "/", ", ")
	sent := limitRow("policy", id+"-sent", work+": bytes sent per byte written", "B/B", 0, 0)
	space := limitRow("policy", id+"-space", work+": bytes stored per byte of data", "B/B", 0, 0)
	index := limitRow("policy", id+"-index", work+": the index at its largest", "MiB", 0, 0)
	if strings.HasPrefix(name, "1TiB/") {
		sent.Floor, sent.Goal, space.Floor = 5, 2.5, 1.4
	}
	return goBenchmark{pkg: "./lun/internal/policy", name: "Simulate/" + name, once: true, tiny: []string{"-short"}, metrics: []metric{
		{row: sent, ours: "sent/written"}, {row: space, ours: "stored/data"}, {row: index, ours: "index-MiB"},
	}}
}

func goSection(name, about string, cluster bool, benchmarks ...goBenchmark) section {
	s := section{name: name, about: about, cluster: cluster, run: func(ctx context.Context, b *bench) error {
		for i, g := range benchmarks {
			if !b.wants(g.rows()...) || b.Tiny && i > 0 && g.pkg == benchmarks[i-1].pkg {
				continue
			}
			if err := g.run(ctx, b); err != nil {
				return err
			}
		}
		return nil
	}}
	for _, g := range benchmarks {
		s.rows = append(s.rows, g.rows()...)
	}
	return s
}

func (g goBenchmark) rows() (rows []*report.Row) {
	for _, m := range g.metrics {
		rows = append(rows, m.row)
	}
	return rows
}

func (g goBenchmark) run(ctx context.Context, b *bench) error {
	rounds := b.RoundCount()
	if g.once {
		rounds = 1
	}
	args := []string{"-C", b.source, "test", g.pkg, "-run=^$", "-bench=^Benchmark" + strings.ReplaceAll(g.name, "/", "$/^") + "$",
		"-benchtime=1x", fmt.Sprint("-count=", rounds)}
	if b.Tiny {
		args = append(args, g.tiny...)
	}
	out, err := output(command(ctx, "go", args...))
	if err != nil {
		return err
	}
	for _, m := range g.metrics {
		ours, peer := values(out, m.ours), make([]float64, rounds)
		if m.peer != "" {
			peer = values(out, m.peer)
		}
		if len(ours) != rounds || len(peer) != rounds {
			return fmt.Errorf("the figures for row %s are missing from:\n%s", m.row.ID, out)
		}
		for round := range ours {
			record(m.row, ours[round], peer[round])
		}
	}
	return nil
}

// values returns the figures that the output of `go test -bench` gives in a unit.
func values(out []byte, unit string) (all []float64) {
	for _, match := range regexp.MustCompile(`(\S+) `+regexp.QuoteMeta(unit)+`\s`).FindAllSubmatch(out, -1) {
		if value, err := strconv.ParseFloat(string(match[1]), 64); err == nil {
			all = append(all, value)
		}
	}
	return all
}
