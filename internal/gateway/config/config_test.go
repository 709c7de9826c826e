package config

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"unicode/utf16"
)

// write puts files, given as name and content in turn, into a new directory, and returns the path of the first.
func write(t testing.TB, files ...string) string {
	t.Helper()
	dir := t.TempDir()
	for i := 0; i < len(files); i += 2 {
		if err := os.WriteFile(filepath.Join(dir, files[i]), []byte(files[i+1]), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	return filepath.Join(dir, files[0])
}

func load(t *testing.T, files ...string) *File {
	t.Helper()
	f, err := Load(write(t, files...))
	if err != nil {
		t.Fatal(err)
	}
	return f
}

// describe prints all that a file says, secrets too, and no directory.
func describe(f *File) string {
	var b strings.Builder
	fmt.Fprintln(&b, "discovery", describeAuth(Policy{Auth: f.Discovery}), f.ZooKeeperAuth.User, f.ZooKeeperAuth.Secret, f.settings, f.Warnings)
	for _, t := range f.Targets {
		fmt.Fprintf(&b, "%s %q %s %+v %v\n", t.Name, t.Alias, describeAuth(t.Policy), t.Params, t.At)
		for _, l := range t.LUNs {
			cache := l.WriteCache != nil && *l.WriteCache
			l.WriteCache = nil
			fmt.Fprintf(&b, "  %+v %v\n", l, cache)
		}
	}
	return strings.ReplaceAll(b.String(), filepath.Dir(f.Path), "")
}

func describeAuth(p Policy) string {
	var text string
	for _, c := range p.Auth.Incoming {
		text += c.User + ":" + c.Secret + " "
	}
	return text + "> " + p.Auth.Outgoing.User + ":" + p.Auth.Outgoing.Secret
}

func admits(p Policy, initiator, addr string) bool {
	return p.Allow == nil || p.Allow(initiator, netip.MustParseAddr(addr))
}

// mistake is a file with one error in it. The word "hunter" stands for a secret.
type mistake struct {
	text string
	line int
	want string
}

func checkMistake(t *testing.T, err error, file string, m mistake) {
	t.Helper()
	e, ok := errors.AsType[*Error](err)
	switch {
	case !ok:
		t.Errorf("%q: got %v, want an error with %q", m.text, err, m.want)
	case filepath.Base(e.At.File) != file || e.At.Line != m.line || !strings.Contains(e.Err.Error(), m.want):
		t.Errorf("%q: got %v, want %s:%d and %q", m.text, err, file, m.line, m.want)
	case strings.Contains(err.Error(), "hunter"):
		t.Errorf("%q: the error shows the secret: %v", m.text, err)
	}
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestEveryWayOfSavingAFileReadsTheSame(t *testing.T) {
	crlf := func(s string) string { return strings.ReplaceAll(s, "\n", "\r\n") }
	for name, save := range map[string]func(string) string{
		"CRLF":              crlf,
		"CR":                func(s string) string { return strings.ReplaceAll(s, "\n", "\r") },
		"no last newline":   func(s string) string { return strings.TrimSuffix(s, "\n") },
		"byte-order mark":   func(s string) string { return "\ufeff" + s },
		"UTF-16 of Notepad": func(s string) string { return inUTF16("\ufeff"+crlf(s), binary.LittleEndian) },
		"UTF-16BE":          func(s string) string { return inUTF16("\ufeff"+s, binary.BigEndian) },
		"UTF-16LE, no mark": func(s string) string { return inUTF16(s, binary.LittleEndian) },
		"UTF-16BE, no mark": func(s string) string { return inUTF16(s, binary.BigEndian) },
		"Latin-1":           func(s string) string { return strings.ReplaceAll(s, "ü", "\xfc") },
	} {
		for _, sample := range []string{sampleTOML, sampleIETD} {
			sample = "# Zürich\n" + sample
			const list = "# Zürich\nALL 10.0.0.0/8\n"
			want := load(t, "conf", sample, "secret", "from-a-file-1\n", "initiators.allow", list)
			got := load(t, "conf", save(sample), "secret", save("from-a-file-1\n"), "initiators.allow", save(list))
			if describe(got) != describe(want) {
				t.Errorf("%s: got\n%s\nwant\n%s", name, describe(got), describe(want))
			}
			if p := got.Targets[0].Policy; !admits(p, "iqn.2020-01.org.example:backup", "10.1.2.3") || admits(p, "iqn.2020-01.org.example:backup", "11.1.2.3") {
				t.Errorf("%s: the allow list was misread", name)
			}
		}
	}
}

func TestFilesThatAreNoConfig(t *testing.T) {
	dir := t.TempDir()
	for path, want := range map[string]string{
		filepath.Join(dir, "missing"): "no such file",
		dir:                           "is a directory",
		"/dev/zero":                   "larger than the limit",
		write(t, "elf", "\x7fELF\x02\x01\x01\x00"): "not text",
	} {
		if _, err := Load(path); err == nil || !strings.HasPrefix(err.Error(), path+": ") || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", path, err, want)
		}
	}
}

func TestSecretsThatOthersCanReadGetOneWarning(t *testing.T) {
	for _, sample := range []string{sampleTOML, sampleIETD} {
		path := write(t, "conf", sample, "secret", "from-a-file-1")
		if err := os.Chmod(path, 0o644); err != nil {
			t.Fatal(err)
		}
		f, err := Load(path)
		if err != nil || strings.Count(fmt.Sprint(f.Warnings), "chmod") != 1 {
			t.Errorf("got %v, %v", f, err)
		}
	}
}

// fuzzLoad demands a position of each error, and of a file that is accepted, that CRLF does not change it.
func fuzzLoad(f *testing.F, name string, others ...string) {
	path := write(f, append([]string{name, ""}, others...)...)
	config := path
	if len(others) > 0 && others[0] == "ietd.conf" {
		config = filepath.Join(filepath.Dir(path), others[0])
	}
	f.Fuzz(func(t *testing.T, text string) {
		if strings.Contains(text, "secret-file") && strings.ContainsAny(text, `/\`) {
			return // it must not wander about the machine
		}
		read := func(text string) (*File, error) {
			if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
				t.Fatal(err)
			}
			return Load(config)
		}
		file, err := read(text)
		if err != nil {
			if e, ok := errors.AsType[*Error](err); !ok || e.At.Line == 0 && !strings.Contains(e.Error(), "cannot read") {
				t.Fatalf("an error with no line: %v", err)
			}
			return
		}
		for _, target := range file.Targets {
			admits(target.Policy, "iqn.2020-01.org.example:backup", "10.0.0.1")
		}
		if strings.ContainsAny(text, "\r\x00\ufffd") {
			return
		}
		again, err := read(strings.ReplaceAll(text, "\n", "\r\n"))
		if err != nil || describe(again) != describe(file) {
			t.Fatalf("CRLF changed the result: %v", err)
		}
	})
}

func FuzzTOML(f *testing.F) {
	f.Add(strings.ReplaceAll(sampleTOML, "/", ""))
	for _, m := range tomlMistakes {
		f.Add(m.text)
	}
	fuzzLoad(f, "hdfslun.toml", "secret", "from-a-file-1")
}

func FuzzIETD(f *testing.F) {
	f.Add(sampleIETD)
	f.Add(inUTF16("\ufeff"+sampleIETD, binary.LittleEndian))
	for _, m := range ietdMistakes {
		f.Add(m.text)
	}
	fuzzLoad(f, "ietd.conf")
}

func FuzzAccessList(f *testing.F) {
	f.Add("ALL ALL\n")
	f.Add(archive + ` 10.0.0.0/255.0.0.0, [2001:db8::]/32, \` + "\n" + `iqn\.1998-01\.com\.vmware:.*`)
	fuzzLoad(f, "initiators.allow", "ietd.conf", sampleIETD)
}
