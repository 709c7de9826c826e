package main

import (
	"context"
	"fmt"
	"io"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/gateway/admin"
)

func newSnapshotCommand() *cobra.Command {
	return newGroup(&cobra.Command{
		Use:   "snapshot",
		Short: "Create, list, roll back to and delete snapshots",
		Long:  "Create, list, roll back to and delete snapshots.\n\n" + throughDaemonHelp,
		Example: `  hdfslun snapshot create archive@monday
  hdfslun snapshot list archive`,
	}, newSnapshotCreateCommand(), newSnapshotListCommand(), newSnapshotRollbackCommand(), newSnapshotDeleteCommand())
}

func newSnapshotCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME@SNAP",
		Short: "Take a snapshot of a LUN",
		Long: `Take a snapshot of a LUN, also while it is in use. It copies no data, and holds what a power cut at that
moment would have left.`,
		Example: "  hdfslun snapshot create archive@monday",
		Args:    needs(1),
	}
	return storeCommand(cmd, opens, func(args []string) (work, error) {
		ref, err := parseSnapshot(args[0])
		return func(ctx context.Context, conn *admin.Conn) error {
			outcome, err := admin.CreateSnapshot.Call(ctx, conn, ref)
			if err == nil {
				tell(cmd, outcome, "created %s", ref)
			}
			return err
		}, err
	})
}

func newSnapshotListCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "list NAME",
		Short:   "List a LUN's snapshots",
		Long:    "List a LUN's snapshots. HELD is the space that each one alone keeps in use.",
		Example: "  hdfslun snapshot list archive --json",
		Args:    needs(1),
	}
	return reportsOnLUN(cmd, func(info admin.LUNInfo) error {
		return show(cmd, info.Snapshots, func(w io.Writer) {
			row(w, "NAME", "CREATED", "SIZE", "HELD")
			for _, s := range info.Snapshots {
				row(w, info.Name+"@"+s.Name, localTime(s.Created), units.Format(s.Size), units.Format(s.Held))
			}
		})
	})
}

func newSnapshotRollbackCommand() *cobra.Command {
	return destroysSnapshotData(&cobra.Command{
		Use:   "rollback NAME@SNAP",
		Short: "Put a LUN back as it was at a snapshot",
		Long: `Put a LUN back as it was at a snapshot. Later snapshots are kept. This is refused while the LUN is
attached.`,
		Example: "  hdfslun snapshot rollback archive@monday --yes",
	}, admin.Rollback, "all that was written to LUN %[1]s after its snapshot %[1]s@%[2]s of %[3]s", "rolled back to %s")
}

func newSnapshotDeleteCommand() *cobra.Command {
	return destroysSnapshotData(&cobra.Command{
		Use:     "delete NAME@SNAP",
		Short:   "Delete a snapshot",
		Long:    "Delete a snapshot. Its clones live on. This is refused while the snapshot is attached.",
		Example: "  hdfslun snapshot delete archive@monday --yes",
	}, admin.DeleteSnapshot, "the snapshot %s@%s of %s", "deleted %s")
}

// destroysSnapshotData completes a command that calls op after a confirmation. The format loss gets the LUN's name,
// the snapshot's name and its time.
func destroysSnapshotData(cmd *cobra.Command, op admin.Op[admin.Ref, admin.Outcome], loss, done string) *cobra.Command {
	cmd.Args = needs(1)
	addYesFlag(cmd)
	return storeCommand(cmd, opens, func(args []string) (work, error) {
		ref, err := parseSnapshot(args[0])
		return func(ctx context.Context, conn *admin.Conn) error {
			info, err := admin.Info.Call(ctx, conn, admin.InfoRequest{Name: ref.LUN})
			if err != nil {
				return err
			}
			snapshot, err := info.Find(ref)
			if err != nil {
				return err
			}
			if err := confirm(cmd, fmt.Sprintf(loss, ref.LUN, ref.Snapshot, localTime(snapshot.Created))); err != nil {
				return err
			}
			outcome, err := op.Call(ctx, conn, ref)
			if err == nil {
				tell(cmd, outcome, done, ref)
			}
			return err
		}, err
	})
}
