package main

import (
	"context"
	"fmt"
	"regexp"
	"strconv"

	"github.com/hdfslun/hdfslun/internal/bench/report"
)

// goBenchmark is a Go benchmark that reports one metric for each of its rows, and is small under -short.
type goBenchmark struct {
	pkg, name string
	metrics   []metric
}

type metric struct {
	row        *report.Row
	ours, peer string // the units under which the benchmark reports them
}

var goBenchmarks = []goBenchmark{
	{"./chunkmap", "Reopen", []metric{
		{row: limitRow("table", "table-heap", "a table of 10 million chunks: Go heap", "B/chunk", 64, 8), ours: "heap-B/chunk"},
		{row: limitRow("table", "table-reopen", "a table of 10 million chunks: time to reopen", "s", 5, 0.5), ours: "s/reopen"},
	}},
	{"./lun/internal/logindex", "FullTiB", []metric{
		{row: limitRow("table", "index", "the log's index per TiB stored, with 30% of it logged", "MiB", 1024, 64), ours: "MiB/TiB"},
	}},
}

var tableSection = section{name: "table", about: "the chunk table and the log's index", run: runTable, rows: func() (rows []*report.Row) {
	for _, g := range goBenchmarks {
		rows = append(rows, g.rows()...)
	}
	return rows
}()}

func (g goBenchmark) rows() (rows []*report.Row) {
	for _, m := range g.metrics {
		rows = append(rows, m.row)
	}
	return rows
}

func runTable(ctx context.Context, b *bench) error {
	for _, g := range goBenchmarks {
		if !b.wants(g.rows()...) {
			continue
		}
		out, err := output(command(ctx, "go", "-C", b.source, "test", g.pkg, "-run=^$", "-bench=^Benchmark"+g.name+"$",
			"-benchtime=1x", fmt.Sprint("-count=", b.RoundCount()), fmt.Sprint("-short=", b.Tiny)))
		if err != nil {
			return err
		}
		for _, m := range g.metrics {
			ours, peer := values(out, m.ours), make([]float64, b.RoundCount())
			if m.peer != "" {
				peer = values(out, m.peer)
			}
			if len(ours) != b.RoundCount() || len(peer) != len(ours) {
				return fmt.Errorf("the figures for row %s are missing from:\n%s", m.row.ID, out)
			}
			for round := range ours {
				record(m.row, ours[round], peer[round])
			}
		}
	}
	return nil
}

// values returns the figures that the output of `go test -bench` gives in a unit.
func values(out []byte, unit string) (all []float64) {
	for _, match := range regexp.MustCompile(`\s(\S+) `+regexp.QuoteMeta(unit)+`\s`).FindAllSubmatch(out, -1) {
		if value, err := strconv.ParseFloat(string(match[1]), 64); err == nil {
			all = append(all, value)
		}
	}
	return all
}
