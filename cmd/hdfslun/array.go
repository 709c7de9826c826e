package main

import (
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/internal/gateway/admin"
	"github.com/hdfslun/hdfslun/internal/gateway/backend"
	"github.com/hdfslun/hdfslun/nasstore"
)

func newArrayCommand() *cobra.Command {
	const advice = `

DIR must exist and hold no store. Stop all gateways first, and start them again with the --store that
this prints. If the command is interrupted, run it again.`
	return newGroup(&cobra.Command{
		Use:     "array",
		Short:   "Change the members of an array of NAS mounts",
		Example: "  hdfslun array add /mnt/d --store /mnt/a,/mnt/b,/mnt/c",
	}, memberCommand(&cobra.Command{
		Use:     "add DIR",
		Short:   "Add a member",
		Long:    "Make DIR a further member. New files use it; old ones stay where they are." + advice,
		Example: "  hdfslun array add /mnt/d --store /mnt/a,/mnt/b,/mnt/c",
	}, nasstore.AddMember), memberCommand(&cobra.Command{
		Use:     "replace DIR",
		Short:   "Replace a dead member",
		Long:    "Put DIR in the place of the one member that --store does not reach, and restore the lost replicas." + advice,
		Example: "  hdfslun array replace /mnt/d --store /mnt/a,/mnt/b",
	}, nasstore.ReplaceMember))
}

func memberCommand(cmd *cobra.Command, change func(context.Context, []string, string, nasstore.Options) ([]string, error)) *cobra.Command {
	var where storeFlags
	where.add(cmd.Flags())
	cmd.Args = needs(1)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		store, stateDir, err := where.resolve()
		if err != nil {
			return err
		}
		if where.store.Location == "" || backend.KindOf(store.Location) == backend.HDFS {
			return usageErrorf("name the array's members with --store, with commas between")
		}
		fresh, err := backend.Clean(args[0])
		if err != nil || backend.KindOf(fresh) != backend.Directory {
			return usageErrorf("the new member must be one directory, with no comma in its path, not %q", args[0])
		}
		paths := strings.Split(store.Location, ",")
		if daemon, err := admin.Dial(cmd.Context(), stateDir); err == nil {
			defer daemon.Close()
			if slices.ContainsFunc(strings.Split(daemon.Store, ","), func(path string) bool { return slices.Contains(paths, path) }) {
				return fmt.Errorf("the daemon of %s serves this array: stop it first", stateDir)
			}
		}
		members, err := change(cmd.Context(), paths, fresh, nasstore.Options{Replicas: store.Replicas})
		if members != nil {
			fmt.Fprintf(cmd.OutOrStdout(), "%s is a member; from now on use --store %s\n", printable(fresh), printable(strings.Join(members, ",")))
		}
		return err
	}
	return cmd
}
