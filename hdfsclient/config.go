package hdfsclient

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/user"
	"strconv"
	"strings"
	"time"

	"github.com/colinmarc/hdfs/v2/hadoopconf"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/conf"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/viewfs"
	"github.com/hdfslun/hdfslun/internal/base/sasl"
)

const (
	defaultTimeout         = time.Minute
	defaultDataNodeTimeout = 4 * time.Second
	defaultMinBlockSize    = 1 << 20
	maxReplication         = 512 // dfs.replication.max
	// activeFor is far less than it takes to make one NameNode an Observer and another active.
	activeFor = 100 * time.Millisecond
)

// Options says how to reach a cluster. The zero value does what Hadoop's own client would.
type Options struct {
	ConfDir     string // default: $HADOOP_CONF_DIR, $HADOOP_HOME/etc/hadoop, /etc/hadoop/conf; none is fine
	User        string // without Kerberos; default: $HADOOP_USER_NAME, then the process's user
	Keytab      string // turns Kerberos on; default: the ticket cache, if Hadoop's configuration asks for Kerberos
	Principal   string // in the keytab; default: its first
	TicketCache string // turns Kerberos on; default: $KRB5CCNAME, then default_ccache_name, then /tmp/krb5cc_UID
	Proxy       bool   // under Kerberos, As acts for a user by this client's principal, as hadoop.proxyuser.* must allow

	// Replication is that of new files. The default is dfs.replication, and then the NameNode's.
	Replication int
	// MinReplicas is the fewest DataNodes on which a sync or a close is acknowledged. The default is 2, and 1 at
	// replication 1.
	MinReplicas int

	Timeout         time.Duration // of one NameNode call with its repetitions; default 60 s
	DataNodeTimeout time.Duration // how long a DataNode may stay silent; default 4 s
	Logger          *slog.Logger
}

func (o *Options) complete() error {
	switch {
	case o.Replication < 0 || o.Replication > maxReplication:
		return fmt.Errorf("the replication is %d, and must be from 1 to %d", o.Replication, maxReplication)
	case o.MinReplicas < 0:
		return fmt.Errorf("the minimum of replicas is %d, and must be at least 1", o.MinReplicas)
	case o.Timeout < 0 || o.DataNodeTimeout != 0 && o.DataNodeTimeout < time.Millisecond:
		return errors.New("a timeout for HDFS must be at least 1 ms")
	case o.Principal != "" && o.Keytab == "":
		return fmt.Errorf("the principal %q needs a keytab", o.Principal)
	}
	o.Timeout = cmp.Or(o.Timeout, defaultTimeout)
	o.DataNodeTimeout = cmp.Or(o.DataNodeTimeout, defaultDataNodeTimeout)
	o.Logger = cmp.Or(o.Logger, slog.New(slog.DiscardHandler))
	return nil
}

func (o *Options) userName() (string, error) {
	if name := cmp.Or(o.User, os.Getenv("HADOOP_USER_NAME")); name != "" {
		return name, nil
	}
	me, err := user.Current()
	if err != nil {
		return "", fmt.Errorf("user %d has no name; set HADOOP_USER_NAME", os.Getuid())
	}
	return me.Username, nil
}

// Config is what was resolved from the URL, the options and Hadoop's files.
type Config struct {
	Dir           string   // where the files were found; "" if nowhere
	NameNodes     []string // host:port
	Root          string   // the URL's path; for viewfs://, the path that it leads to
	URL           string   // the hdfs:// address of Root
	Kerberos      bool
	RPCProtection string // the least that is accepted: authentication, integrity or privacy; "" without Kerberos
}

// settings is Config with the details that only this package needs.
type settings struct {
	Config
	values         hadoopconf.HadoopConf
	service        string        // the URL's host, without a port
	table          *viewfs.Table // if paths are those of a mount table
	trust          time.Duration // see rpc.Service
	restartTimeout time.Duration // for a DataNode that has given notice
	rpc, data      sasl.Protection
	replication    int64 // 0 if not set
	blockSize      int64 // likewise
	minBlockSize   int64
	leaseSeconds   int64
	socketMillis   int64 // after which a DataNode drops a silent pipeline
}

// ResolveConfig reads Hadoop's files, as for a store. It uses no network.
func ResolveConfig(url string, opt Options) (Config, error) {
	s, err := resolve(url, opt, forStore)
	return s.Config, err
}

// purpose is what a client is for.
type purpose bool

const (
	forAll   purpose = false
	forStore purpose = true // it stays in one directory of one cluster
)

func resolve(location string, opt Options, use purpose) (s settings, err error) {
	place, err := splitURL(location)
	if err != nil {
		return s, err
	}
	if s.values, s.Dir, err = conf.Find(opt.ConfDir); err != nil {
		return s, err
	}
	s.Kerberos = opt.Keytab != "" || opt.TicketCache != "" || strings.EqualFold(s.values["hadoop.security.authentication"], "kerberos")
	if s, err = s.locate(place, use); err != nil {
		return s, err
	}
	if use == forAll || len(s.NameNodes) == 1 && !s.resolves() { // else a check of ownership may well meet an Observer
		s.trust = activeFor
	}
	err = errors.Join(
		s.protection("hadoop.rpc.protection", &s.rpc, sasl.Authentication),
		s.protection("dfs.data.transfer.protection", &s.data, sasl.None),
		s.number("dfs.replication", &s.replication),
		s.number("dfs.namenode.lease-hard-limit-sec", &s.leaseSeconds),
		s.number("dfs.client.socket-timeout", &s.socketMillis),
		s.duration("dfs.client.datanode-restart.timeout", &s.restartTimeout),
		s.number("dfs.blocksize", &s.blockSize),
		s.number("dfs.namenode.fs-limits.min-block-size", &s.minBlockSize))
	s.RPCProtection = s.rpc.String()
	return s, err
}

// protection reads a level. Hadoop ignores these keys without Kerberos.
func (s settings) protection(key string, level *sasl.Protection, least sasl.Protection) error {
	if !s.Kerberos {
		return nil
	}
	set, err := sasl.ParseProtection(s.values[key])
	if err != nil {
		return fmt.Errorf("%s in %s: %w", key, s.Dir, err)
	}
	*level = max(set, least)
	return nil
}

// number reads a count, which may be in hexadecimal, or a size such as "128m".
func (s settings) number(key string, into *int64) error {
	text := strings.TrimPrefix(strings.ToLower(s.values[key]), "+")
	if text == "" {
		return nil
	}
	base, shift := 10, 0
	if digits, ok := strings.CutPrefix(text, "0x"); ok {
		text, base = digits, 16
	} else if shift = 10 * (strings.IndexByte("kmgtp", text[len(text)-1]) + 1); shift > 0 {
		text = text[:len(text)-1]
	}
	n, err := strconv.ParseUint(text, base, 62-shift)
	if err != nil {
		return fmt.Errorf("%s in %s is %q, which is not a number", key, s.Dir, s.values[key])
	}
	*into = int64(n << shift)
	return nil
}

func (s settings) flag(key string) bool { return strings.EqualFold(s.values[key], "true") }

// duration reads seconds, or a time such as "2m".
func (s settings) duration(key string, into *time.Duration) (err error) {
	text := strings.ToLower(cmp.Or(s.values[key], "0"))
	if last := text[len(text)-1]; '0' <= last && last <= '9' {
		text += "s"
	}
	scale := time.Duration(1)
	if days, ok := strings.CutSuffix(text, "d"); ok {
		text, scale = days+"h", 24
	}
	if *into, err = time.ParseDuration(text); err != nil {
		return fmt.Errorf("%s in %s is %q, which is not a time", key, s.Dir, s.values[key])
	}
	*into *= scale
	return nil
}
