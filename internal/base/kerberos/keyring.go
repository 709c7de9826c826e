package kerberos

import (
	"cmp"
	"encoding/binary"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"
)

// readKeyring reads KEYRING:[ANCHOR:]COLLECTION[:CACHE]. A cache is a keyring with a key for its principal and one for
// each ticket, which hold what a file would.
func (s Source) readKeyring(residual string) ([]byte, error) {
	// A key may be read by whoever possesses it, which a thread does once the key is linked into its own keyring.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	defer func() { _, _ = unix.KeyctlInt(unix.KEYCTL_CLEAR, unix.KEY_SPEC_THREAD_KEYRING, 0, 0, 0) }()

	parts := strings.SplitN(residual, ":", 3)
	if len(parts) == 1 {
		parts = []string{"legacy", parts[0]}
	}
	collection, err := s.findCollection(parts[0], parts[1])
	if err != nil {
		return nil, err
	}
	name := cmp.Or(parts[1], "tkt")
	if len(parts) == 3 {
		name = parts[2]
	} else if key, err := unix.KeyctlSearch(collection, "user", "krb_ccache:primary", 0); err == nil {
		if primary, _ := readKey(key); len(primary) > 8 { // after a version and a length
			name = string(primary[8:])
		}
	}
	cache, err := unix.KeyctlSearch(collection, "keyring", name, 0)
	if err != nil {
		return nil, err
	}
	return s.readKeys(cache)
}

func (s Source) findCollection(anchor, name string) (int, error) {
	if s.Owner != nil && (anchor != "persistent" || name != "" && name != fmt.Sprint(*s.Owner)) {
		return 0, fmt.Errorf("it is not the keyring of user %d", *s.Owner)
	}
	ring, description := 0, "_krb_"+name
	switch anchor {
	case "user":
		ring = unix.KEY_SPEC_USER_KEYRING
	case "session", "legacy":
		ring = unix.KEY_SPEC_SESSION_KEYRING
	case "persistent":
		uid, err := strconv.ParseUint(cmp.Or(name, fmt.Sprint(s.uid())), 10, 32)
		if err != nil {
			return 0, fmt.Errorf("%q is not a user's number", name)
		}
		description = "_krb"
		ring, err = unix.KeyctlInt(unix.KEYCTL_GET_PERSISTENT, int(uid), unix.KEY_SPEC_THREAD_KEYRING, 0, 0)
		if errors.Is(err, unix.EOPNOTSUPP) && s.Owner == nil {
			ring = unix.KEY_SPEC_USER_KEYRING
		} else if err != nil {
			return 0, err
		}
	default:
		return 0, fmt.Errorf("a keyring of the kind %q ends with the process that made it", anchor)
	}
	return unix.KeyctlSearch(ring, "keyring", description, unix.KEY_SPEC_THREAD_KEYRING)
}

func (s Source) readKeys(cache int) ([]byte, error) {
	list, err := readKey(cache)
	if err != nil {
		return nil, err
	}
	var principal, tickets []byte
	for serial := range slices.Chunk(list, 4) {
		key := int(int32(binary.NativeEndian.Uint32(serial)))
		about, _ := unix.KeyctlString(unix.KEYCTL_DESCRIBE, key) // TYPE;UID;GID;MODE;NAME, unless it has expired
		fields := strings.SplitN(about, ";", 5)
		if len(fields) < 5 || fields[0] == "keyring" || fields[4] == "__krb5_time_offsets__" || s.Owner != nil && fields[1] != fmt.Sprint(*s.Owner) {
			continue
		}
		if payload, _ := readKey(key); fields[4] == "__krb5_princ__" {
			principal = payload
		} else if len(tickets) < maxFileSize {
			tickets = append(tickets, payload...)
		}
	}
	return asFile(principal, tickets), nil
}

func readKey(key int) ([]byte, error) {
	size, err := unix.KeyctlBuffer(unix.KEYCTL_READ, key, nil, 0)
	if err != nil {
		return nil, err
	}
	payload := make([]byte, size)
	if size, err = unix.KeyctlBuffer(unix.KEYCTL_READ, key, payload, 0); err == nil && size > len(payload) {
		err = errors.New("it is being changed")
	}
	if err != nil {
		return nil, err
	}
	return payload[:size], nil
}
