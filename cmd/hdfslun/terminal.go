package main

import (
	"bufio"
	"errors"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/schollz/progressbar/v3"
	"github.com/spf13/cobra"
	"golang.org/x/term"
)

func isTerminal(stream any) bool {
	file, ok := stream.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

func addYesFlag(cmd *cobra.Command) {
	cmd.Flags().BoolP("yes", "y", false, "do not ask for confirmation")
}

// confirm says what a command is about to destroy, and returns nil if --yes or the user at a terminal agrees.
func confirm(cmd *cobra.Command, loss string) error {
	if yes, _ := cmd.Flags().GetBool("yes"); yes {
		return nil
	}
	if !isTerminal(cmd.InOrStdin()) {
		return usageErrorf("this would destroy %s: add --yes to go on", loss)
	}
	fmt.Fprintf(cmd.ErrOrStderr(), "This will destroy %s.\nGo on? [y/N] ", loss)
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case <-cmd.Context().Done():
		return cmd.Context().Err()
	case answer := <-answers:
		if answer != "y" && answer != "yes" {
			return withExitCode(exitUsage, errors.New("not confirmed: nothing was changed"))
		}
		return nil
	}
}

// progress is a bar of bytes on standard error. It shows only on a terminal.
type progress struct {
	cmd   *cobra.Command
	label string
	bar   *progressbar.ProgressBar
}

func newProgress(cmd *cobra.Command, label string) *progress {
	return &progress{cmd: cmd, label: label}
}

// set moves the bar. A total of 0 means that it is not known.
func (p *progress) set(done, total int64) {
	if total <= 0 {
		total = -1
	}
	if p.bar == nil {
		if !isTerminal(p.cmd.ErrOrStderr()) {
			return
		}
		p.bar = progressbar.NewOptions64(total, progressbar.OptionSetWriter(p.cmd.ErrOrStderr()),
			progressbar.OptionSetDescription(p.label), progressbar.OptionShowBytes(true),
			progressbar.OptionUseIECUnits(true), progressbar.OptionShowCount(), progressbar.OptionSetWidth(20),
			progressbar.OptionThrottle(100*time.Millisecond), progressbar.OptionClearOnFinish())
	}
	if total > 0 && total != p.bar.GetMax64() {
		p.bar.ChangeMax64(total)
	}
	_ = p.bar.Set64(done) // a bar that cannot be drawn is no reason to stop the work
}

// end removes the bar.
func (p *progress) end() {
	if p.bar != nil {
		_ = p.bar.Clear()
		_ = p.bar.Exit()
	}
}
