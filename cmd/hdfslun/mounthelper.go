package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"log/syslog"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/hdfsclient"
)

// detachedVariable is set for the process that stays behind in the background.
const detachedVariable = "HDFSLUN_DETACHED"

// commandLine returns the arguments for the root command. Under the name of a mount helper or of fuse-dfs, or with a
// URL in place of a command, which is how mount.fuse calls it, the program is `hdfslun mount --background`.
func commandLine(argv []string) []string {
	args := argv[1:]
	switch filepath.Base(argv[0]) {
	case "fuse_dfs", "hadoop-fuse-dfs":
		return helperArgs(append([]string{"-oallow_other"}, args...), false)
	case "mount.fuse.hdfslun":
		return helperArgs(args, true)
	}
	if len(args) > 1 && hdfsclient.IsURL(args[0]) {
		return helperArgs(args, false)
	}
	return args
}

// helperArgs translates the flags of a FUSE program, or those that mount(8) gives its helpers.
func helperArgs(args []string, fromMount bool) []string {
	out := []string{"mount", "--background"}
	for i := 0; i < len(args); i++ {
		switch arg := args[i]; {
		case arg == "-o" && i+1 < len(args):
			i++
			out = append(out, arg, args[i])
		case arg == "-t" && fromMount:
			i++
		case arg == "-n", arg == "-s", arg == "-v":
		case arg == "-f" && fromMount:
			out = append(out, "-o"+fakeOption)
		case arg == "-f":
			out = append(out, "--background=false")
		case arg == "-d":
			out = append(out, "--background=false", "-odebug")
		default:
			out = append(out, arg)
		}
	}
	return out
}

func isDetached() bool { return os.Getenv(detachedVariable) != "" }

// startDetached runs this command line again in a session of its own, and returns once that has mounted.
func startDetached(ctx context.Context) error {
	self, err := os.Executable()
	if err != nil {
		return err
	}
	child := &exec.Cmd{Path: self, Args: slices.Clone(os.Args), Env: append(os.Environ(), detachedVariable+"=1"),
		SysProcAttr: &syscall.SysProcAttr{Setsid: true}}
	var complaint strings.Builder
	child.Stderr = &complaint
	out, err := child.StdoutPipe()
	if err != nil {
		return err
	}
	if err := child.Start(); err != nil {
		return err
	}
	defer context.AfterFunc(ctx, func() { _ = child.Process.Signal(syscall.SIGTERM) })()
	if line, _ := bufio.NewReader(out).ReadString('\n'); strings.HasPrefix(line, "ready") {
		return nil
	}
	if err := child.Wait(); complaint.Len() == 0 {
		return fmt.Errorf("the mount's process ended before it was ready: %w", errors.Join(err, io.ErrUnexpectedEOF))
	}
	reason := strings.TrimSpace(strings.Replace(complaint.String(), "hdfslun: ", "", 1))
	return withExitCode(max(child.ProcessState.ExitCode(), exitFailure), errors.New(reason))
}

// announce prints the line that says that the mount serves. A detached process then lets go of all that ties it to its
// parent, who is about to end: a write to a closed standard error would kill it.
func announce(cmd *cobra.Command, line string) error {
	if !isDetached() {
		_, err := fmt.Fprintln(cmd.OutOrStdout(), line)
		return err
	}
	null, err := os.OpenFile(os.DevNull, os.O_WRONLY, 0)
	if err != nil {
		return err
	}
	defer null.Close()
	if err := errors.Join(os.Chdir("/"), unix.Dup3(int(null.Fd()), syscall.Stderr, 0)); err != nil {
		return err
	}
	fmt.Println(line)
	return unix.Dup3(int(null.Fd()), syscall.Stdout, 0)
}

// systemLog returns syslog, where the machine has one.
func systemLog() io.Writer {
	if w, err := syslog.New(syslog.LOG_DAEMON|syslog.LOG_NOTICE, "hdfslun"); err == nil {
		return w
	}
	return io.Discard
}
