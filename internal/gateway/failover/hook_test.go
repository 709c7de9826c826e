package failover

import (
	"bytes"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestHookSeesTheLastRoleAndItsFailureIsLogged(t *testing.T) {
	program := filepath.Join(t.TempDir(), "my hook")
	script := "#!/bin/sh\necho \"$1|$2\" >>\"$0.calls\"\n[ \"$1\" = active ] || { echo no such device; exit 3; }\n"
	if err := os.WriteFile(program, []byte(script), 0o755); err != nil {
		t.Fatal(err)
	}
	calls := func() string {
		data, _ := os.ReadFile(program + ".calls")
		return string(data)
	}
	var log bytes.Buffer
	hook := NewHook(program, "a $target; b", slog.New(slog.NewTextHandler(&log, nil)))
	hook.Tell(Active)
	await(t.Context(), never, func() bool { return calls() != "" })
	hook.Tell(Active)
	hook.Tell(Stopped)
	hook.Close()
	if got, want := calls(), "active|a $target; b\nstopped|a $target; b\n"; got != want {
		t.Errorf("got calls %q, want %q", got, want)
	}
	if got := log.String(); strings.Count(got, "\n") != 1 || !strings.Contains(got, "exit status 3: no such device") {
		t.Errorf("got the log %q", got)
	}
}
