package profile

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func load(t *testing.T, files map[string]string, names ...string) (Profile, error) {
	dir := t.TempDir()
	if err := os.Mkdir(dir+"/d", 0o700); err != nil {
		t.Fatal(err)
	}
	for name, text := range files {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(strings.ReplaceAll(text, "DIR", dir)), 0o600); err != nil {
			t.Fatal(err)
		}
	}
	for i := range names {
		names[i] = filepath.Join(dir, names[i])
	}
	return Load(names...)
}

const sample = `a remark, = {
[a]
 k = one # no remark
 ; k = gone
 k = "t\wo\t" ignored
 sub = {
  deep =
  {
   k = three
  }*
 }
[b]*
 k = first
includedir DIR/d
 k = after
`

func TestValuesComeInOrderUntilAFinalOne(t *testing.T) {
	p, err := load(t, map[string]string{
		"one": sample, "two": "[a]\r\nk=later\r\nsub = {\r\ndeep = {\r\nk = hidden\r\n}\r\n}\r\n[b]\r\nk = hidden\r\n",
		"d/z": "[b]\nk = z", "d/y.conf": "[b]\nk = y", "d/x.rpmsave": "[b]\nk = x", "d/.w.conf": "[b]\nk = w",
	}, "missing", "one", "two")
	if err != nil {
		t.Fatal(err)
	}
	got := fmt.Sprintf("%q %q %q %q", p.Values("a", "k"), p.Values("a", "sub", "deep", "k"), p.Values("b", "k"), p.Value("c", "k"))
	if want := `["one # no remark" "two\t" "later"] ["three"] ["first" "y" "z" "after"] ""`; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}

func TestAWrongLineIsNamed(t *testing.T) {
	for text, words := range map[string]string{
		"[a]\nk":               "f, line 2: expected NAME = VALUE",
		"[a]\nk l = v":         "line 2: expected NAME",
		"[a] # remark":         "line 1: expected [SECTION]",
		"[a]\n}":               "closes nothing",
		"[a]\nk = {\n[b]":      "line 3: a section starts",
		"[a]\nk =\nl = v":      "line 3: the line before has no value",
		"include DIR/f":        "circle",
		"includedir DIR/none":  "no such file",
		"module lib.so:x\n[a]": "loadable module",
	} {
		if _, err := load(t, map[string]string{"f": text}, "f"); err == nil || !strings.Contains(err.Error(), words) {
			t.Errorf("%q gives %v, want %q", text, err, words)
		}
	}
}

func FuzzParse(f *testing.F) {
	f.Add(sample)
	f.Fuzz(func(t *testing.T, text string) {
		p := parser{root: newNode()}
		if line, err := p.parse(text); err != nil && (line < 1 || line > strings.Count(text, "\n")+1) {
			t.Fatalf("line %d: %v", line, err)
		}
		for _, value := range (Profile{p.root}).Values("a", "k") {
			if len(value) > len(text) {
				t.Fatalf("%q came from nowhere", value)
			}
		}
	})
}
