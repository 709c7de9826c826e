package main

import (
	"io"
	"runtime"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/chunkmap"
	"github.com/hdfslun/hdfslun/internal/base/version"
	"github.com/hdfslun/hdfslun/lun"
)

func newVersionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Show the version, the commit and the format versions",
		Long: `Show the version, the commit and the format versions. The store format is the newest that this
program knows, and the one that it gives a new store; "hdfslun status" shows a store's own. The table
format is that of the state directory, which is rebuilt when it does not fit.`,
		Example: "  hdfslun version --json",
		Args:    needs(0),
	}
	addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		build := struct {
			version.Info
			Go          string `json:"go"`
			StoreFormat int    `json:"store_format"`
			TableFormat int    `json:"table_format"`
		}{version.Get(), runtime.Version(), lun.FormatVersion, chunkmap.FormatVersion}
		return show(cmd, build, func(w io.Writer) {
			row(w, "version", build.Version)
			row(w, "commit", build.Commit)
			row(w, "built with", build.Go)
			row(w, "store format", build.StoreFormat)
			row(w, "table format", build.TableFormat)
		})
	}
	return cmd
}
