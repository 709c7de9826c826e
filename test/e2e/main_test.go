package e2e

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// patience is the limit of every wait. It is generous: no test here is about speed.
const patience = 3 * time.Minute

// scratch lasts as long as the test binary.
var scratch string

func TestMain(m *testing.M) {
	var err error
	if scratch, err = os.MkdirTemp("", "e2e"); err != nil {
		panic(err)
	}
	// Most of a test's time is spent waiting, for the guest or a timeout. The command line can still say otherwise.
	if err := flag.Set("test.parallel", strconv.Itoa(max(4, runtime.GOMAXPROCS(0)))); err != nil {
		panic(err)
	}
	code := hdfstest.Main(m)
	stopGuest()
	os.RemoveAll(scratch)
	os.Exit(code)
}

var buildBinary = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("HDFSLUN_BINARY"); path != "" {
		return filepath.Abs(path)
	}
	path := filepath.Join(scratch, "hdfslun")
	if output, err := exec.Command("go", "build", "-o", path, "../../cmd/hdfslun").CombinedOutput(); err != nil {
		return "", fmt.Errorf("building hdfslun: %w\n%s", err, output)
	}
	return path, nil
})

// binary returns the path of the program under test.
func binary(t testing.TB) string {
	t.Helper()
	if testing.Short() {
		t.Skip("end-to-end tests need outside parts")
	}
	path, err := buildBinary()
	must(t, err)
	return path
}

// userEnv is an environment in which the program's default directories are the test's own.
func userEnv(home string) []string {
	return append(os.Environ(), "HOME="+home, "XDG_DATA_HOME=", "XDG_STATE_HOME=", "NOTIFY_SOCKET=")
}

// result is what a program did.
type result struct {
	t              testing.TB
	command        string
	stdout, stderr string
	code           int
}

// execute runs a program to its end. A nil env is this process's.
func execute(t testing.TB, env []string, stdin io.Reader, name string, args ...string) result {
	t.Helper()
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, name, args...)
	cmd.Env, cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.WaitDelay = env, stdin, &stdout, &stderr, time.Second
	if err := cmd.Run(); err != nil {
		if _, exited := errors.AsType[*exec.ExitError](err); !exited || ctx.Err() != nil {
			t.Fatalf("%s: %v\n%s%s", cmd, errors.Join(err, ctx.Err()), &stdout, &stderr)
		}
	}
	return result{t, cmd.String(), stdout.String(), stderr.String(), cmd.ProcessState.ExitCode()}
}

// tool runs one of this machine's programs, which must succeed, and returns its output.
func tool(t testing.TB, name string, args ...string) string {
	t.Helper()
	return execute(t, nil, nil, name, args...).ok()
}

// hdfslun runs the program as a user with an empty home.
func hdfslun(t testing.TB, args ...string) result {
	t.Helper()
	return execute(t, userEnv(t.TempDir()), nil, binary(t), args...)
}

// ok demands success, and returns the standard output.
func (r result) ok() string {
	r.t.Helper()
	if r.code != 0 {
		r.t.Fatalf("%s: exit code %d\n%s%s", r.command, r.code, r.stdout, r.stderr)
	}
	return r.stdout
}

// fails demands an exit code, and an error that has all the phrases.
func (r result) fails(code int, phrases ...string) {
	r.t.Helper()
	if r.code != code {
		r.t.Fatalf("%s: exit code %d, want %d\n%s%s", r.command, r.code, code, r.stdout, r.stderr)
	}
	contains(r.t, r.stderr, phrases...)
}

func contains(t testing.TB, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("%q is missing from:\n%s", phrase, text)
		}
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// eventually waits until something has happened.
func eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline, pause := time.Now().Add(patience), 5*time.Millisecond; !happened(); pause = min(2*pause, 200*time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("gave up waiting until %s", what)
		}
		time.Sleep(pause)
	}
}

// writeFile makes a private file in a directory of the test's, and returns its path.
func writeFile(t testing.TB, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	must(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// dirStore returns a directory store that does not exist yet.
func dirStore(t testing.TB) string { return filepath.Join(t.TempDir(), "store") }

// hdfsStore returns an empty store in a cluster.
func hdfsStore(t testing.TB, cluster *hdfstest.Cluster) string {
	return cluster.URL + cluster.TempDir(t)
}
