package config

import (
	"fmt"
	"strings"
	"testing"
)

func numbered(format string, count int) string {
	var text strings.Builder
	for i := range count {
		fmt.Fprintf(&text, format, i)
	}
	return text.String()
}

func TestAFilePastALimitIsRefusedByName(t *testing.T) {
	for name, mistakes := range map[string][]mistake{
		"hdfslun.toml": {
			{"\n" + strings.Repeat("a.", 20_000) + "a = 1", 2, "16 levels"},
			{"[" + strings.Repeat("a.", 20_000) + "a]", 1, "16 levels"},
			{"a = " + strings.Repeat("[", 5000) + strings.Repeat("]", 5000), 1, "16 levels"},
			{"a = " + strings.Repeat("{a=", 5000) + "1" + strings.Repeat("}", 5000), 1, "16 levels"},
			{numbered("k%d = 1\n", 300_000), 20_001, "20000 keys"},
			{"a = {" + numbered("k%d=1,", 300_000) + "z=1}", 1, "20000 keys"},
			{"a = [" + strings.Repeat("1,", 1<<20) + "]", 1, "100000 values"},
			{strings.Repeat("k", 1<<20) + " = 1", 1, "256 bytes"},
		},
		"ietd.conf": {
			{numbered("Target iqn.a:%d\n", 100_000), 20_001, "20000 settings"},
			{strings.Repeat("k", 1<<20) + " 1", 1, "64 KiB"},
		},
	} {
		for _, m := range mistakes {
			_, err := Load(write(t, name, m.text))
			m.text = m.text[:20]
			checkMistake(t, err, name, m)
		}
	}
}

func TestAThousandTargetsAreWithinTheLimits(t *testing.T) {
	const one = `[[target]]
name = "iqn.2026-12.org.example:%d"
chap = [{ user = "backup", secret = "a-long-secret" }]
allow-addresses = ["192.0.2.1", "192.0.2.2"]
[[target.lun]]
name = "disk%[1]d"
size = "1T"
`
	if f := load(t, "hdfslun.toml", numbered(one, 1000)); len(f.Targets) != 1000 {
		t.Errorf("read %d targets", len(f.Targets))
	}
}
