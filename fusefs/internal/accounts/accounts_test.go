package accounts

import "testing"

func TestNamesAndNumbers(t *testing.T) {
	for _, table := range []*Table{Users(), Groups()} {
		for id, name := range map[uint32]string{0: "root", 3999999999: "3999999999"} {
			if got, ok := table.ID(name); !ok || got != id || table.Name(id) != name {
				t.Errorf("%s: %q is %d, %v, and %d is %q", table.database, name, got, ok, id, table.Name(id))
			}
		}
		for _, name := range []string{"no-such-account", "", "--help", "root:x"} {
			if id, ok := table.ID(name); ok {
				t.Errorf("%s: %q is %d", table.database, name, id)
			}
		}
	}
}

func FuzzMatch(f *testing.F) {
	f.Add([]byte("root:x:0:0::/root:/bin/sh\nstaff:x:50:a,b\n"), "50")
	f.Fuzz(func(t *testing.T, lines []byte, key string) {
		if a := match(lines, key); a.name != "" && match(lines, a.name).name == "" {
			t.Errorf("%q gives %q, which is not found", key, a.name)
		}
	})
}
