package units

import (
	"strings"
	"testing"
)

func TestParse(t *testing.T) {
	for text, want := range map[string]int64{
		"0": 0, "4096": 4096, "010": 10, "512B": 512, "4K": 4096, "4k": 4096, "4KB": 4096, "4Ki": 4096, "4 KiB": 4096,
		"1.5T": 3 * TiB / 2, "0.1K": 102, "7E": 7 * EiB, "9223372036854775807": 1<<63 - 1,
	} {
		if got, err := Parse(text); got != want || err != nil {
			t.Errorf("Parse(%q) = %d, %v; want %d", text, got, err, want)
		}
	}
}

func TestParseRefuses(t *testing.T) {
	for _, text := range []string{
		"", "K", "-1", "+1", "1.5", "1.", ".5K", "1e3", "0x10", "4X", "4iB", "1,5G", "4K\n", "8E", "9223372036854775808",
		"4\u212a", strings.Repeat("9", 1000),
	} {
		if got, err := Parse(text); err == nil {
			t.Errorf("Parse(%q) = %d, want an error", text, got)
		}
	}
}

func TestFormat(t *testing.T) {
	for bytes, want := range map[int64]string{
		0: "0 B", 1023: "1023 B", 1024: "1 KiB", MiB - 1: "1 MiB", 100 * GiB: "100 GiB", 3 * TiB / 2: "1.5 TiB",
		-2 * MiB: "-2 MiB", 1<<63 - 1: "8 EiB",
	} {
		if got := Format(bytes); got != want {
			t.Errorf("Format(%d) = %q, want %q", bytes, got, want)
		}
	}
}

func FuzzParse(f *testing.F) {
	for _, seed := range []string{"4096", "4K", "1.5TiB", "7.999E", "-1"} {
		f.Add(seed)
	}
	f.Fuzz(func(t *testing.T, text string) {
		var size, again Size
		if size.Set(text) != nil {
			return
		}
		if err := again.Set(size.String()); err != nil || again != size || size < 0 {
			t.Fatalf("%q is %d, prints as %q and reads back as %d, %v", text, size, size, again, err)
		}
	})
}
