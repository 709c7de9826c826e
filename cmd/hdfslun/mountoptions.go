package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/hdfslun/hdfslun/fusefs"
	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/base/units"
)

const mountOptionsHelp = `Options, beside the general ones of mount(8):
  ro, rw                    refuse or allow changes (rw)
  allow_other, private      let every local user in, each as themselves in HDFS, or only you (private)
  nopermissions             leave all permission checks to HDFS
  usetrash, notrash         move deleted files to /user/NAME/.Trash, or delete them (notrash)
  protected=/a:/b           paths that cannot be removed or renamed
  entry_timeout=SECONDS     how long names are cached (60)
  attr_timeout=SECONDS      how long attributes are cached (60); also attribute_timeout
  rdbuffer=SIZE             read-ahead (10M)
  staging_dir=DIR           where overwrites wait for their upload ($TMPDIR, or /var/tmp)
  staging_size=SIZE         how much of it they may use (16G)
  replicas=N                copies of each new file (as the cluster has it)
  server=HOST, port=N       the NameNode, in place of a URL
  hdfs_timeout=SECONDS      how long a call waits for a NameNode, through a failover (60)
  conf_dir=DIR              in place of $HADOOP_CONF_DIR
  hdfs_user=NAME            in place of $HADOOP_USER_NAME
  keytab=FILE               log in to Kerberos from a keytab (the ticket cache)
  principal=NAME            the name in the keytab (its first)
  proxy_users               with Kerberos, act for each local user as their proxy, so that they need no ticket
  direct_io, max_background=N, debug    as in FUSE`

// fakeOption stands for mount -f: check the options, and mount nothing.
const fakeOption = "x-hdfslun.fake"

var (
	// kernelOptions are passed on as they are.
	kernelOptions = []string{"exec", "noexec", "atime", "noatime", "sync", "async", "dirsync"}
	// idleOptions concern mount(8), or ask for what is always so. HDFS has neither devices nor set-user-ID files.
	idleOptions = []string{"", "defaults", "auto", "noauto", "_netdev", "nofail", "user", "users", "nouser", "owner",
		"group", "comment", "dev", "nodev", "suid", "nosuid", "relatime", "norelatime", "strictatime", "diratime",
		"nodiratime", "lazytime", "nolazytime", "subtype", "nonempty", "use_ino", "big_writes", "initchecks"}
)

// mountSpec is a parsed command line of mount.
type mountSpec struct {
	url, dir     string
	server, port string
	fake         bool
	client       hdfsclient.Options
	fs           fusefs.Options
}

// parseMount reads the arguments and the lists of options, in all the spellings that fuse-dfs took.
func parseMount(args, lists []string) (spec mountSpec, err error) {
	var operands []string
	for _, arg := range args {
		if arg == "ro" || arg == "rw" {
			lists = append(slices.Clip(lists), arg)
		} else {
			operands = append(operands, arg)
		}
	}
	for option := range strings.SplitSeq(strings.Join(lists, ","), ",") {
		option = strings.TrimSpace(strings.TrimPrefix(strings.TrimSpace(option), "-o"))
		if err := spec.set(option); err != nil {
			return spec, fmt.Errorf("option %q: %w", option, err)
		}
	}
	return spec, spec.locate(operands)
}

func (s *mountSpec) locate(operands []string) error {
	switch {
	case len(operands) == 2 && hdfsclient.IsURL(operands[0]):
		s.url = operands[0]
	case len(operands) == 2 && s.server == "":
		return fmt.Errorf("%q is no HDFS URL: the form is hdfs://HOST:PORT[/PATH]", operands[0])
	case len(operands) == 0 || len(operands) > 2 || s.server == "":
		return errors.New("give the URL of HDFS and the directory to mount it on")
	default:
		host := s.server
		if hdfsclient.IsURL(host) {
			_, host, _ = strings.Cut(strings.TrimSuffix(host, "/"), "://")
		}
		if s.url = "hdfs://" + host; strings.HasPrefix(s.server, "viewfs://") {
			s.url = s.server
		} else if s.port != "" && s.port != "0" {
			s.url = "hdfs://" + net.JoinHostPort(strings.Trim(host, "[]"), s.port)
		}
	}
	s.dir, s.fs.Source = operands[len(operands)-1], cmp.Or(s.fs.Source, s.url)
	return nil
}

func (s *mountSpec) set(option string) error {
	name, value, hasValue := strings.Cut(option, "=")
	if set, ok := s.switches()[name]; ok {
		if hasValue {
			return errors.New("it takes no value")
		}
		set()
		return nil
	}
	if set, ok := s.settings()[name]; ok {
		if value == "" {
			return errors.New("it needs a value")
		}
		return set(value)
	}
	if slices.Contains(kernelOptions, option) {
		s.fs.Flags = append(s.fs.Flags, option)
	} else if !slices.Contains(idleOptions, name) && !strings.HasPrefix(strings.ToLower(name), "x-") {
		return errors.New("there is no such option")
	}
	return nil
}

func (s *mountSpec) switches() map[string]func() {
	to := func(field *bool, value bool) func() { return func() { *field = value } }
	return map[string]func(){
		"ro":                  to(&s.fs.ReadOnly, true),
		"rw":                  to(&s.fs.ReadOnly, false),
		"allow_other":         to(&s.fs.AllowOther, true),
		"private":             to(&s.fs.AllowOther, false),
		"nopermissions":       to(&s.fs.NoPermissions, true),
		"default_permissions": to(&s.fs.NoPermissions, false),
		"usetrash":            to(&s.fs.Trash, true),
		"notrash":             to(&s.fs.Trash, false),
		"proxy_users":         to(&s.client.Proxy, true),
		"direct_io":           to(&s.fs.DirectIO, true),
		"debug":               to(&s.fs.Debug, true),
		fakeOption:            to(&s.fake, true),
	}
}

func (s *mountSpec) settings() map[string]func(string) error {
	return map[string]func(string) error{
		"server":            textOption(&s.server),
		"fsname":            textOption(&s.fs.Source),
		"staging_dir":       textOption(&s.fs.StagingDir),
		"conf_dir":          textOption(&s.client.ConfDir),
		"hdfs_user":         textOption(&s.client.User),
		"keytab":            textOption(&s.client.Keytab),
		"principal":         textOption(&s.client.Principal),
		"entry_timeout":     secondsOption(&s.fs.EntryTimeout),
		"attr_timeout":      secondsOption(&s.fs.AttrTimeout),
		"attribute_timeout": secondsOption(&s.fs.AttrTimeout),
		"rdbuffer":          sizeOption(&s.fs.ReadAhead),
		"staging_size":      sizeOption(&s.fs.StagingLimit),
		"replicas":          countOption(&s.client.Replication, 512),
		"max_background":    countOption(&s.fs.MaxBackground, 1<<16-1),
		"hdfs_timeout": func(value string) error {
			var seconds int
			err := countOption(&seconds, 24*60*60)(value)
			s.client.Timeout = time.Duration(seconds) * time.Second
			return err
		},
		"port": func(value string) error {
			if _, err := strconv.ParseUint(value, 10, 16); err != nil {
				return errors.New("a port is a number up to 65535")
			}
			s.port = value
			return nil
		},
		"protected": func(value string) error {
			for _, p := range strings.FieldsFunc(value, func(r rune) bool { return r == ':' }) {
				if !strings.HasPrefix(p, "/") {
					return fmt.Errorf("the path %q must start with a slash", p)
				}
				s.fs.Protected = append(s.fs.Protected, p)
			}
			return nil
		},
	}
}

func textOption(field *string) func(string) error {
	return func(value string) error {
		*field = value
		return nil
	}
}

// secondsOption, like sizeOption, turns zero into -1: to fusefs, zero is the default.
func secondsOption(field *time.Duration) func(string) error {
	return func(value string) error {
		if seconds, err := strconv.ParseFloat(value, 64); err == nil && seconds >= 0 && seconds <= 1e9 {
			*field = cmp.Or(time.Duration(seconds*float64(time.Second)), -1)
			return nil
		}
		return errors.New("give a number of seconds, 0 or more")
	}
}

func sizeOption(field *int64) func(string) error {
	return func(value string) error {
		size, err := units.Parse(value)
		*field = cmp.Or(size, -1)
		return err
	}
}

func countOption(field *int, limit int) func(string) error {
	return func(value string) (err error) {
		if *field, err = strconv.Atoi(value); err != nil || *field < 1 || *field > limit {
			return fmt.Errorf("give a number from 1 to %d", limit)
		}
		return nil
	}
}
