package main

import (
	"log/slog"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/hdfslun/hdfslun/internal/base/logging"
)

func addLogFlags(flags *pflag.FlagSet) {
	level, format := choice{"info", []string{"debug", "info", "warn", "error"}}, choice{"text", []string{"text", "json"}}
	flags.Var(&level, "log-level", "least level to log; commands that do not stay running default to warn")
	flags.Var(&format, "log-format", "form of the log on standard error")
}

// newLogger returns the log that the flags ask for, for a command that stays running.
func newLogger(cmd *cobra.Command) (*slog.Logger, error) {
	level, err := logging.ParseLevel(cmd.Flag("log-level").Value.String())
	if err != nil {
		return nil, err
	}
	return logging.New(logging.NeverBlock(cmd.ErrOrStderr()), cmd.Flag("log-format").Value.String(), level)
}

// newQuietLogger is newLogger for a command that reports and ends: unless asked, it logs only what is wrong.
func newQuietLogger(cmd *cobra.Command) (*slog.Logger, error) {
	if cmd.Flag("log-level").Changed {
		return newLogger(cmd)
	}
	return logging.New(cmd.ErrOrStderr(), cmd.Flag("log-format").Value.String(), slog.LevelWarn)
}
