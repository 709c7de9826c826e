package main

import (
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/cobra/doc"
)

// newManualCommand is for scripts/package. The pages are the help texts, so the two cannot drift apart.
func newManualCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "manual DIR",
		Short:   "Write the man pages into a directory",
		Example: "  hdfslun manual ~/.local/share/man/man1",
		Hidden:  true,
		Args:    needs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			if err := os.MkdirAll(args[0], 0o755); err != nil {
				return err
			}
			cmd.Root().DisableAutoGenTag = true
			header := &doc.GenManHeader{Section: "1", Source: "hdfslun", Manual: "hdfslun manual"}
			return doc.GenManTree(cmd.Root(), header, args[0])
		},
	}
}
