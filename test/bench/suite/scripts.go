package main

import (
	"context"
	"fmt"
	"os"
	"path/filepath"

	"github.com/hdfslun/hdfslun/internal/testkit/report"
)

// scriptSection is a benchmark of its own, scripts/bench-NAME, whose rows join the report.
func scriptSection(name, about string, cluster bool) section {
	return section{name: name, about: about, cluster: cluster, run: func(ctx context.Context, b *bench) error {
		path := filepath.Join(os.TempDir(), name+".json")
		args := []string{"--rounds", fmt.Sprint(b.RoundCount()), "--json", path}
		if b.Tiny {
			args = append(args, "--tiny")
		}
		cmd := b.script(ctx, "bench-"+name, args...)
		cmd.Dir, cmd.Stderr = b.source, os.Stderr
		if err := cmd.Run(); err != nil {
			return fmt.Errorf("scripts/bench-%s: %w", name, err)
		}
		rows, err := report.Read(path)
		b.rows = append(b.rows, rows...)
		return err
	}}
}
