package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"path/filepath"

	"github.com/spf13/cobra"

	"github.com/hdfslun/hdfslun/fusefs"
	"github.com/hdfslun/hdfslun/hdfsclient"
)

func newMountCommand() *cobra.Command {
	var (
		options    []string
		background bool
		spec       mountSpec
	)
	cmd := &cobra.Command{
		Use:   "mount hdfs://HOST:PORT[/PATH] DIR",
		Short: "Show HDFS as a local file system",
		Long: `Mount shows HDFS in the directory DIR, until it is unmounted or gets SIGTERM. It prints a line
that starts with "ready" once it serves. In /etc/fstab its type is fuse.hdfslun.

` + mountOptionsHelp,
		Example: `  hdfslun mount hdfs://namenode:8020 /mnt/hdfs
  hdfslun mount hdfs://nameservice1/data /mnt/data -o allow_other,usetrash
  hdfslun mount --background -o ro hdfs://namenode:8020/archive /mnt/archive`,
		Args: func(_ *cobra.Command, args []string) (err error) {
			spec, err = parseMount(args, options)
			return err
		},
		RunE: func(cmd *cobra.Command, _ []string) error {
			if spec.fake {
				return nil
			}
			if background && !isDetached() {
				return startDetached(cmd.Context())
			}
			return runMount(cmd, spec)
		},
	}
	cmd.Flags().StringArrayVarP(&options, "options", "o", nil, "mount `OPTIONS`, with commas between")
	cmd.Flags().BoolVar(&background, "background", false, "return once mounted, and log to syslog")
	return cmd
}

func runMount(cmd *cobra.Command, spec mountSpec) error {
	log, err := newMountLogger(cmd)
	if err != nil {
		return err
	}
	// A process in the background gives up its working directory.
	for _, name := range []*string{&spec.dir, &spec.fs.StagingDir, &spec.client.Keytab, &spec.client.ConfDir} {
		if *name != "" {
			if *name, err = filepath.Abs(*name); err != nil {
				return err
			}
		}
	}
	if err := fusefs.Prepare(spec.dir); err != nil {
		return err
	}
	ctx := cmd.Context()
	spec.client.Logger, spec.fs.Logger = log, log
	if spec.fs.HDFS, err = hdfsclient.Dial(ctx, spec.url, spec.client); err != nil {
		return err
	}
	defer spec.fs.HDFS.Close()
	mounted, err := fusefs.Mount(ctx, spec.dir, spec.fs)
	if err != nil {
		return err
	}
	if err = announce(cmd, fmt.Sprintf("ready: %s is mounted on %s", spec.url, spec.dir)); err == nil {
		select {
		case <-ctx.Done():
		case <-mounted.Done():
		}
	}
	// Uploads take as long as they take. A second signal kills, and HDFS then keeps the old versions.
	if err = errors.Join(err, mounted.Unmount(context.WithoutCancel(ctx))); err != nil && isDetached() {
		log.Error("the mount ended badly", "error", err)
	}
	return err
}

func newMountLogger(cmd *cobra.Command) (*slog.Logger, error) {
	if !isDetached() {
		return newLogger(cmd)
	}
	quiet := &cobra.Command{}
	quiet.Flags().AddFlagSet(cmd.Flags())
	quiet.SetErr(systemLog())
	return newLogger(quiet)
}
