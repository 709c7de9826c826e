package kerberos

import (
	"cmp"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
)

// cacheName returns TYPE:RESIDUAL. Another user's environment is not known, so theirs is the one in krb5.conf.
func (s Source) cacheName(conf settings) string {
	uid, name := s.uid(), s.Cache
	if s.Owner == nil {
		name = cmp.Or(name, os.Getenv("KRB5CCNAME"))
	}
	if name == "" {
		id, temp := strconv.FormatUint(uint64(uid), 10), "/tmp"
		login := id
		if name = cmp.Or(conf.value("default_ccache_name"), "/tmp/krb5cc_%{uid}"); strings.Contains(name, "%{username}") {
			if account, err := user.LookupId(id); err == nil {
				login = account.Username
			}
		}
		if s.Owner == nil {
			temp = os.TempDir()
		}
		name = strings.NewReplacer("%{uid}", id, "%{euid}", id, "%{USERID}", id, "%{username}", login, "%{TEMP}", temp, "%{null}", "").Replace(name)
	}
	if kind, _, ok := strings.Cut(name, ":"); !ok || strings.Contains(kind, "/") {
		name = "FILE:" + name
	}
	return name
}

func (s Source) uid() uint32 {
	if s.Owner != nil {
		return *s.Owner
	}
	return uint32(os.Geteuid())
}

func (s Source) readCache(conf settings) (identity, ticket, error) {
	name := s.cacheName(conf)
	id, tgt, err := s.readNamed(conf, name)
	if file := fmt.Sprint("FILE:/tmp/krb5cc_", s.uid()); err != nil && s.Owner != nil && name != file { // as Hadoop's users are told to make
		if id, tgt, err := s.readNamed(conf, file); err == nil {
			return id, tgt, nil
		}
	}
	return id, tgt, err
}

func (s Source) readNamed(conf settings, name string) (id identity, tgt ticket, err error) {
	var b []byte
	switch kind, residual, _ := strings.Cut(name, ":"); kind {
	case "FILE":
		b, err = s.readOwned(residual)
	case "DIR":
		b, err = s.readDirectory(residual)
	case "KEYRING":
		b, err = s.readKeyring(residual)
	case "KCM":
		b, err = s.readKCM(cmp.Or(conf.value("kcm_socket"), kcmSocket), residual)
	default:
		return id, tgt, failure("a ticket cache of type %s cannot be read; run kinit with KRB5CCNAME=FILE:PATH, or give a keytab", kind)
	}
	if err == nil {
		id, tgt, err = parseCache(b)
	}
	if err != nil {
		return id, tgt, failure("the ticket cache %s: %v; run kinit, or give a keytab", name, err)
	}
	return id, tgt, nil
}

// readDirectory reads DIR:DIRECTORY, whose file "primary" names the cache in use, or DIR::FILE.
func (s Source) readDirectory(residual string) ([]byte, error) {
	if file, ok := strings.CutPrefix(residual, ":"); ok {
		return s.readOwned(file)
	}
	primary, _ := s.readOwned(filepath.Join(residual, "primary")) // there is none before the first switch
	return s.readOwned(filepath.Join(residual, filepath.Base(cmp.Or(strings.TrimSpace(string(primary)), "tkt"))))
}

// readOwned does not let one user lend out another's tickets by a link, nor stall the mount by a FIFO.
func (s Source) readOwned(path string) ([]byte, error) {
	flags := os.O_RDONLY | syscall.O_NONBLOCK
	if s.Owner != nil {
		flags |= syscall.O_NOFOLLOW
	}
	f, err := os.OpenFile(path, flags, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	switch {
	case err != nil:
		return nil, err
	case !info.Mode().IsRegular():
		return nil, fmt.Errorf("%s is not a regular file", path)
	case s.Owner != nil && info.Sys().(*syscall.Stat_t).Uid != *s.Owner:
		return nil, fmt.Errorf("%s does not belong to user %d", path, *s.Owner)
	}
	return io.ReadAll(io.LimitReader(f, maxFileSize))
}
