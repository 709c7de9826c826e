package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/internal/base/units"
	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/lun"
)

const throughDaemonHelp = `Given the state directory of a running daemon, these commands act through that daemon and need no
--store. Otherwise they act on the store itself.`

func newLUNCommand() *cobra.Command {
	return newGroup(&cobra.Command{
		Use:   "lun",
		Short: "Create, inspect, copy and delete LUNs",
		Long:  "Create, inspect, copy and delete LUNs.\n\n" + throughDaemonHelp,
		Example: `  hdfslun lun create archive:10T
  hdfslun lun list --store hdfs://namenode:8020/hdfslun`,
	}, newLUNCreateCommand(), newLUNListCommand(), newLUNInfoCommand(), newLUNResizeCommand(), newLUNRenameCommand(),
		newLUNCloneCommand(), newLUNDeleteCommand(), newLUNImportCommand(), newLUNExportCommand())
}

func newLUNCreateCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "create NAME[:SIZE]",
		Short: "Create a LUN",
		Long: `Create a LUN. It is thin: it takes space only as it is written. With no SIZE it spans the store's
usable free space. A running daemon serves it at once.`,
		Example: `  hdfslun lun create archive:10T --compress zstd
  hdfslun lun create scratch --store hdfs://namenode:8020/hdfslun`,
		Args: needs(1),
	}
	var flags specFlags
	flags.add(cmd.Flags())
	return storeCommand(cmd, creates, func(args []string) (work, error) {
		l, err := parseLUN(args[0])
		if err == nil && l.Snapshot != "" {
			err = fmt.Errorf("%s is a snapshot's name: use `hdfslun snapshot create`", args[0])
		}
		request := admin.CreateRequest{Name: l.Name, Spec: flags.spec(l.Size)}
		return func(ctx context.Context, conn *admin.Conn) error {
			outcome, err := admin.Create.Call(ctx, conn, request)
			if err == nil {
				tell(cmd, outcome, "created %s, %s", l.Name, units.Format(outcome.LUN.Size))
			}
			return err
		}, cmp.Or(err, lun.CheckSpec(request.Spec))
	})
}

func newLUNResizeCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "resize NAME SIZE",
		Short: "Change a LUN's size",
		Long: `Change a LUN's size. It can grow while it is in use, and initiators are told; then grow the file system
too. Shrinking is refused while the LUN is attached; shrink the file system before.`,
		Example: `  hdfslun lun resize archive 20T
  hdfslun lun resize scratch 100G --shrink --yes`,
		Args: needs(2),
	}
	shrink := cmd.Flags().Bool("shrink", false, "allow a smaller size, which destroys what lies beyond it")
	addYesFlag(cmd)
	return storeCommand(cmd, opens, func(args []string) (work, error) {
		size, err := parseLUNSize(args[1])
		request := admin.ResizeRequest{Name: args[0], Size: size}
		return func(ctx context.Context, conn *admin.Conn) error {
			before, err := admin.Info.Call(ctx, conn, admin.InfoRequest{Name: request.Name})
			if err != nil {
				return err
			}
			if request.Shrink = size < before.Size; request.Shrink {
				loss := fmt.Sprintf("the last %s of LUN %s", units.Format(before.Size-size), request.Name)
				if !*shrink {
					return usageErrorf("a smaller size would destroy %s: add --shrink if that is meant", loss)
				}
				if err := confirm(cmd, loss); err != nil {
					return err
				}
			}
			outcome, err := admin.Resize.Call(ctx, conn, request)
			if err == nil {
				tell(cmd, outcome, "resized %s from %s to %s", request.Name, units.Format(before.Size), units.Format(size))
			}
			return err
		}, cmp.Or(lun.CheckName(request.Name), err)
	})
}

func newLUNRenameCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "rename NAME NEW",
		Short: "Rename a LUN",
		Long: `Rename a LUN. It keeps its snapshots and its SCSI identity. Its target's name changes with it, so
this is refused while the LUN is attached.`,
		Example: "  hdfslun lun rename disk0 archive",
		Args:    needs(2),
	}
	return storeCommand(cmd, opens, func(args []string) (work, error) {
		return func(ctx context.Context, conn *admin.Conn) error {
			outcome, err := admin.Rename.Call(ctx, conn, admin.NewNameRequest{From: admin.Ref{LUN: args[0]}, Name: args[1]})
			if err == nil {
				tell(cmd, outcome, "renamed %s to %s", args[0], args[1])
			}
			return err
		}, cmp.Or(lun.CheckName(args[0]), lun.CheckName(args[1]))
	})
}

func newLUNCloneCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "clone NAME@SNAP NEW",
		Short: "Make a writable LUN from a snapshot",
		Long: `Make a writable LUN from a snapshot, copying no data. The clone has its own SCSI identity, and
outlives the snapshot and its LUN. A running daemon serves it at once, with the CHAP secrets and the
allow list of that LUN.`,
		Example: "  hdfslun lun clone archive@monday trial",
		Args:    needs(2),
	}
	return storeCommand(cmd, writes, func(args []string) (work, error) {
		from, err := parseSnapshot(args[0])
		return func(ctx context.Context, conn *admin.Conn) error {
			outcome, err := admin.Clone.Call(ctx, conn, admin.NewNameRequest{From: from, Name: args[1]})
			if err == nil {
				tell(cmd, outcome, "cloned %s to %s", from, args[1])
			}
			return err
		}, cmp.Or(err, lun.CheckName(args[1]))
	})
}

func newLUNDeleteCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "delete NAME",
		Short:   "Delete a LUN and its snapshots",
		Long:    "Delete a LUN and its snapshots. Its clones live on. This is refused while the LUN is attached.",
		Example: "  hdfslun lun delete scratch --yes",
		Args:    needs(1),
	}
	addYesFlag(cmd)
	return storeCommand(cmd, opens, func(args []string) (work, error) {
		name := args[0]
		return func(ctx context.Context, conn *admin.Conn) error {
			// A LUN that is too damaged to describe can still be deleted.
			loss := "LUN " + name + " and its snapshots"
			if info, err := admin.Info.Call(ctx, conn, admin.InfoRequest{Name: name}); err == nil {
				loss = fmt.Sprintf("LUN %s (%s, %s) in %s", name, units.Format(info.Size), count(len(info.Snapshots), "snapshot"), conn.Store)
			} else if errors.Is(err, lun.ErrNotFound) {
				return err
			}
			if err := confirm(cmd, loss); err != nil {
				return err
			}
			outcome, err := admin.Delete.Call(ctx, conn, admin.Ref{LUN: name})
			if err == nil {
				tell(cmd, outcome, "deleted %s", name)
			}
			return err
		}, lun.CheckName(name)
	})
}
