package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"os"
	"strings"
	"sync"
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
	answer, err := unlessInterrupted(cmd.Context(), func() (string, error) {
		line, _ := bufio.NewReader(cmd.InOrStdin()).ReadString('\n')
		return strings.ToLower(strings.TrimSpace(line)), nil
	})
	if err == nil && answer != "y" && answer != "yes" {
		err = withExitCode(exitUsage, errors.New("not confirmed: nothing was changed"))
	}
	return err
}

// unlessInterrupted waits for work that cannot be cancelled, such as a read of a terminal or a pipe, until ctx ends.
func unlessInterrupted[T any](ctx context.Context, work func() (T, error)) (T, error) {
	var result, none T
	done := make(chan error, 1)
	go func() {
		var err error
		result, err = work()
		done <- err
	}()
	select {
	case err := <-done:
		return result, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// progress is a bar of bytes on standard error. It shows only on a terminal.
type progress struct {
	cmd   *cobra.Command
	label string

	mu    sync.Mutex
	bar   *progressbar.ProgressBar
	ended bool
}

func newProgress(cmd *cobra.Command, label string) *progress {
	return &progress{cmd: cmd, label: label}
}

// set moves the bar. A total of 0 means that it is not known.
func (p *progress) set(done, total int64) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended {
		return
	}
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
	p.mu.Lock()
	defer p.mu.Unlock()
	if p.ended = true; p.bar != nil {
		_ = p.bar.Clear()
		_ = p.bar.Exit()
	}
}
