package main

import (
	"errors"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/lun"
)

func newCheckCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "check [NAME...]",
		Short: "Verify the stored LUNs",
		Long: `Verify the tables, logs and chunk files of the named LUNs, or of all, also while they are served. It
lists damaged ranges and orphaned files, and exits with 3 if anything is damaged.

--repair removes orphans and restores an array's replicas from good ones. It never guesses at data.`,
		Example: `  hdfslun check
  hdfslun check archive --read-data
  hdfslun check --store /mnt/a,/mnt/b,/mnt/c --repair`,
	}
	var where storeFlags
	var request admin.CheckRequest
	where.add(cmd.Flags())
	cmd.Flags().BoolVar(&request.ReadData, "read-data", false, "read all the data too, and verify every checksum")
	cmd.Flags().BoolVar(&request.Repair, "repair", false, "remove orphans, and restore an array's replicas")
	addJSONFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, names []string) error {
		for _, name := range names {
			if err := lun.CheckName(name); err != nil {
				return withExitCode(exitUsage, err)
			}
		}
		need := reads
		if request.Names = names; request.Repair {
			need = opens
		}
		conn, err := where.connect(cmd, need)
		if err != nil {
			return err
		}
		defer conn.Close()
		return check(cmd, conn, request)
	}
	return cmd
}

func check(cmd *cobra.Command, conn *admin.Conn, request admin.CheckRequest) error {
	bar := newProgress(cmd, "checking")
	result, err := admin.Check.CallWith(cmd.Context(), conn, request, admin.Stream{Progress: bar.set})
	bar.end()
	if err != nil {
		return err
	}
	if err := show(cmd, result, func(w io.Writer) { printCheck(w, result) }); err != nil || result.Healthy {
		return err
	}
	return withExitCode(exitUnhealthy, errors.New("the check found damage"))
}

func printCheck(w io.Writer, result admin.CheckResult) {
	list := func(label string, items []string) {
		for _, item := range items {
			fmt.Fprintf(w, "%s: %s\n", label, printable(item))
		}
	}
	if result.Array != nil {
		list("array: repaired", result.Array.Repaired)
		list("array", result.Array.Problems)
	}
	for _, l := range result.LUNs {
		verdict := "ok"
		if len(l.Problems)+len(l.Damaged) > 0 {
			verdict = "DAMAGED"
		}
		fmt.Fprintf(w, "%s: %s, %s in %s\n", printable(l.Name), verdict, units.Format(l.Bytes), count(l.Files, "file"))
		list("  problem", l.Problems)
		for _, r := range l.Damaged {
			fmt.Fprintf(w, "  damaged: %d bytes at offset %d\n", r.Length, r.Offset)
		}
	}
	list("orphan", result.Orphans)
	switch {
	case result.Removed > 0:
		fmt.Fprintf(w, "removed %s\n", count(result.Removed, "orphan"))
	case len(result.Orphans) > 0:
		fmt.Fprintf(w, "%s, which take space and do no harm: --repair removes them\n", count(len(result.Orphans), "orphan"))
	}
	if result.Healthy {
		fmt.Fprintln(w, "the store is sound")
	}
}
