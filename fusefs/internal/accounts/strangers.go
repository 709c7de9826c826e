package accounts

import (
	"hash/crc32"
	"os"
	"strings"
)

// Numbers for the names that this machine does not know. They lie above those that SSSD gives out, and below 2^31.
const (
	firstStranger = 0x7800_0000
	strangerSpan  = 1 << 26
	maxStrangers  = 1 << 16
)

// Stranger returns a number for a name that has none here, and that Name turns back. It is the same in each mount,
// unless two names collide.
func (t *Table) Stranger(name string) uint32 {
	for n := crc32.ChecksumIEEE([]byte(name)); ; n++ {
		id := firstStranger + n%strangerSpan
		if known, taken, _ := t.strangers.PeekOrAdd(id, name); !taken || known == name {
			t.strangers.Get(id) // it is in use
			return id
		}
	}
}

// AllNumbersWork reports whether the kernel takes any number from this process, as in a container it may not.
func AllNumbersWork() bool {
	ranges, err := os.ReadFile("/proc/self/uid_map")
	return err != nil || strings.HasSuffix(strings.TrimSpace(string(ranges)), " 4294967295")
}
