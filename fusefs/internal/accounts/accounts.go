// Package accounts translates between the names of users or groups and this machine's numbers for them.
//
// It asks getent where there is one, which unlike a program without cgo also knows the accounts in LDAP or SSSD.
// A number that has no name goes by its digits.
package accounts

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"time"

	lru "github.com/hashicorp/golang-lru/v2"
)

const (
	cacheSize    = 4096
	cacheTime    = 5 * time.Minute
	queryTimeout = 10 * time.Second
)

// Table is the users or the groups. It is safe for concurrent use.
type Table struct {
	database  string
	cache     *lru.Cache[string, account] // by name and by number
	strangers *lru.Cache[uint32, string]
}

type account struct {
	name    string // empty if there is none
	id      uint32
	expires time.Time
}

// Users returns the table of users.
func Users() *Table { return newTable("passwd") }

// Groups returns the table of groups.
func Groups() *Table { return newTable("group") }

func newTable(database string) *Table {
	cache, _ := lru.New[string, account](cacheSize) // fails only for a size below 1
	strangers, _ := lru.New[uint32, string](maxStrangers)
	return &Table{database: database, cache: cache, strangers: strangers}
}

// Name returns the name for a number.
func (t *Table) Name(id uint32) string {
	if name, ok := t.strangers.Get(id); ok {
		return name
	}
	digits := strconv.FormatUint(uint64(id), 10)
	if a := t.find(digits); a.name != "" {
		return a.name
	}
	return digits
}

// ID returns the number for a name, if this machine knows it.
func (t *Table) ID(name string) (uint32, bool) {
	if id, err := strconv.ParseUint(name, 10, 32); err == nil {
		return uint32(id), true
	}
	a := t.find(name)
	return a.id, a.name != ""
}

func (t *Table) find(key string) account {
	a, ok := t.cache.Get(key)
	if !ok || time.Now().After(a.expires) {
		a = match(t.query(key), key)
		a.expires = time.Now().Add(cacheTime)
		t.cache.Add(key, a)
	}
	return a
}

// query returns lines in the format of /etc/passwd or /etc/group, among which is key's if it has one.
func (t *Table) query(key string) []byte {
	ctx, cancel := context.WithTimeout(context.Background(), queryTimeout)
	defer cancel()
	lines, err := exec.CommandContext(ctx, "getent", "--", t.database, key).Output()
	if errors.Is(err, exec.ErrNotFound) {
		lines, _ = os.ReadFile("/etc/" + t.database)
	}
	return lines
}

func match(lines []byte, key string) account {
	for line := range bytes.Lines(lines) {
		fields := strings.Split(string(line), ":")
		if len(fields) < 4 || fields[0] != key && fields[2] != key {
			continue
		}
		if id, err := strconv.ParseUint(fields[2], 10, 32); err == nil {
			return account{name: fields[0], id: uint32(id)}
		}
	}
	return account{}
}
