package logging

import (
	"encoding/json"
	"fmt"
	"io"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"
)

// output collects records, one to a Write.
type output struct {
	mu      sync.Mutex
	records []string
}

func (o *output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.records = append(o.records, string(p))
	return len(p), nil
}

func (o *output) take() []string {
	o.mu.Lock()
	defer o.mu.Unlock()
	records := o.records
	o.records = nil
	return records
}

func newLogger(t *testing.T, format string) (*slog.Logger, *output) {
	t.Helper()
	out := new(output)
	log, err := New(out, format, slog.LevelInfo)
	if err != nil {
		t.Fatal(err)
	}
	return log, out
}

func TestARepeatingErrorIsCountedNotRepeated(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, out := newLogger(t, "text")
		for i := range 1000 {
			log.With("lun", i).Error("cannot sync")
		}
		log.Error("something else")
		if got := out.take(); len(got) != burst+1 || !strings.Contains(got[burst], "something else") {
			t.Fatalf("want %d repeats and the other error, got %q", burst, got)
		}

		time.Sleep(period + time.Second)
		if got := out.take(); len(got) != 1 || !strings.Contains(got[0], "lun=999 suppressed=989") {
			t.Fatalf("want the last record with a count, got %q", got)
		}
		log.Error("cannot sync")
		if got := out.take(); len(got) != 1 {
			t.Fatalf("a new period must start afresh, got %q", got)
		}
	})
}

func TestEverChangingMessagesAreBoundedToo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		log, out := newLogger(t, "text")
		for i := range 10 * maxKinds {
			log.Warn(fmt.Sprint("failure ", i))
		}
		kinds := log.Handler().(limiter).kinds
		if got := len(out.take()); got != maxKinds+burst || len(kinds) != maxKinds+1 {
			t.Fatalf("wrote %d records and remembers %d kinds", got, len(kinds))
		}
	})
}

func TestInfoIsNotThinnedAndDebugIsDropped(t *testing.T) {
	log, out := newLogger(t, "")
	for range 3 * burst {
		log.Info("login")
		log.Debug("detail")
	}
	if got := len(out.take()); got != 3*burst {
		t.Fatalf("got %d records, want %d", got, 3*burst)
	}
}

func TestANameCannotForgeARecord(t *testing.T) {
	const name = "x\nlevel=ERROR msg=\"forged\"\x1b[2J"
	for _, format := range []string{"text", "json"} {
		log, out := newLogger(t, format)
		log.Info("login", "initiator", name)
		record := out.take()[0]
		if strings.Count(record, "\n") != 1 || strings.Contains(record, "\x1b") {
			t.Errorf("%s: control characters got through: %q", format, record)
		}
		var fields struct{ Initiator string }
		if format == "json" && (json.Unmarshal([]byte(record), &fields) != nil || fields.Initiator != name) {
			t.Errorf("the name did not survive: %q", record)
		}
	}
}

func TestUnknownSettingsNameTheChoices(t *testing.T) {
	if _, err := New(new(output), "xml", nil); err == nil || !strings.Contains(err.Error(), "text or json") {
		t.Errorf("format: %v", err)
	}
	if _, err := ParseLevel("loud"); err == nil || !strings.Contains(err.Error(), "debug, info") {
		t.Errorf("level: %v", err)
	}
	if level, err := ParseLevel("WARN"); err != nil || level != slog.LevelWarn {
		t.Errorf("WARN: %v, %v", level, err)
	}
}

func TestAReaderThatIsStuckHoldsNobodyUp(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		reader, writer := io.Pipe()
		log, line := NeverBlock(writer), strings.Repeat("x", 1023)+"\n"
		began := time.Now()
		for range 3000 {
			fmt.Fprint(log, line)
		}
		if took := time.Since(began); took > patience {
			t.Errorf("the writes took %v", took)
		}
		var got strings.Builder
		go func() { _, _ = io.Copy(&got, reader) }()
		synctest.Wait()
		fmt.Fprint(log, "last\n")
		writer.Close() // which would cut off a line that was only queued
		synctest.Wait()
		if want := strings.Repeat(line, 1+maxQueued/len(line)) + "last\n"; got.String() != want {
			t.Errorf("the reader got %d bytes, want %d", got.Len(), len(want))
		}
	})
}
