package hdfsclient

import (
	"cmp"
	"errors"
	"fmt"
	"log/slog"
	"net"
	"net/url"
	"os"
	"os/user"
	"path"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/colinmarc/hdfs/v2/hadoopconf"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/conf"
	"github.com/hdfslun/hdfslun/hdfsclient/internal/sasl"
)

const (
	defaultPort            = "8020"
	defaultTimeout         = time.Minute
	defaultDataNodeTimeout = 4 * time.Second
	defaultMinBlockSize    = 1 << 20
	maxReplication         = 512 // dfs.replication.max
)

// Options says how to reach a cluster. The zero value does what Hadoop's own client would.
type Options struct {
	ConfDir     string // default: $HADOOP_CONF_DIR, $HADOOP_HOME/etc/hadoop, /etc/hadoop/conf; none is fine
	User        string // without Kerberos; default: $HADOOP_USER_NAME, then the process's user
	Keytab      string // turns Kerberos on; default: the ticket cache, if Hadoop's configuration asks for Kerberos
	Principal   string // in the keytab; default: its first
	TicketCache string // turns Kerberos on; default: $KRB5CCNAME, then /tmp/krb5cc_UID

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
	Root          string   // the URL's path
	Kerberos      bool
	RPCProtection string // the least that is accepted: authentication, integrity or privacy; "" without Kerberos
}

// settings is Config with the details that only this package needs.
type settings struct {
	Config
	values       hadoopconf.HadoopConf
	rpc, data    sasl.Protection
	replication  int64 // 0 if not set
	blockSize    int64 // likewise
	minBlockSize int64
	leaseSeconds int64
	socketMillis int64 // after which a DataNode drops a silent pipeline
}

// IsURL reports whether s starts with hdfs:// or dfs://.
func IsURL(s string) bool {
	scheme, _, ok := strings.Cut(strings.ToLower(s), "://")
	return ok && (scheme == "hdfs" || scheme == "dfs")
}

// ResolveConfig reads Hadoop's files. It uses no network.
func ResolveConfig(url string, opt Options) (Config, error) {
	s, err := resolve(url, opt)
	return s.Config, err
}

func resolve(location string, opt Options) (s settings, err error) {
	host, root, err := splitURL(location)
	if err != nil {
		return s, err
	}
	if s.values, s.Dir, err = conf.Find(opt.ConfDir); err != nil {
		return s, err
	}
	s.Root = root
	s.Kerberos = opt.Keytab != "" || opt.TicketCache != "" || strings.EqualFold(s.values["hadoop.security.authentication"], "kerberos")
	if s.NameNodes, err = s.nameNodes(host); err != nil {
		return s, err
	}
	err = errors.Join(
		s.protection("hadoop.rpc.protection", &s.rpc, sasl.Authentication),
		s.protection("dfs.data.transfer.protection", &s.data, sasl.None),
		s.number("dfs.replication", &s.replication),
		s.number("dfs.namenode.lease-hard-limit-sec", &s.leaseSeconds),
		s.number("dfs.client.socket-timeout", &s.socketMillis),
		s.number("dfs.blocksize", &s.blockSize),
		s.number("dfs.namenode.fs-limits.min-block-size", &s.minBlockSize))
	s.RPCProtection = s.rpc.String()
	return s, err
}

// splitURL takes the path as it is written, as Hadoop does: '%', '?' and '#' are ordinary characters.
func splitURL(location string) (host, root string, err error) {
	const form = "write it as hdfs://HOST:PORT/PATH or hdfs://NAMESERVICE/PATH"
	if !IsURL(location) {
		return "", "", fmt.Errorf("%q is not an HDFS address; %s", location, form)
	}
	_, rest, _ := strings.Cut(location, "://")
	host, root, _ = strings.Cut(rest, "/")
	if strings.Contains(host, "@") { // not quoted, since it may hold a password
		return "", "", errors.New("an HDFS address takes no user; set HADOOP_USER_NAME")
	}
	if u, err := url.Parse("hdfs://" + host); err != nil || u.Host != host || !validPort(u.Port()) {
		return "", "", fmt.Errorf("%q is not a host and a port; %s", host, form)
	}
	if root = path.Clean("/" + root); !validPath(root) {
		return "", "", fmt.Errorf("%q is not a path that HDFS allows: it must be UTF-8, with no colon", root)
	}
	return host, root, nil
}

func validPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return port == "" || err == nil && n > 0
}

func (s *settings) nameNodes(host string) ([]string, error) {
	if host == "" {
		var err error
		if host, _, err = splitURL(cmp.Or(s.values["fs.defaultFS"], s.values["fs.default.name"])); err != nil || host == "" {
			return nil, errors.New("the address names no NameNode, nor does fs.defaultFS; write hdfs://HOST:PORT/PATH, or set HADOOP_CONF_DIR")
		}
	}
	// Hadoop ignores a port after a nameservice, and fuse-dfs adds one.
	name, _, _ := strings.Cut(host, ":")
	addrs := s.values.NamenodesForNameservice(name)
	if len(addrs) == 0 && s.values["dfs.ha.namenodes."+name] != "" {
		return nil, fmt.Errorf("the nameservice %s has no NameNodes; check dfs.nameservices and dfs.namenode.rpc-address.%s.* in %s", name, name, s.Dir)
	}
	if len(addrs) == 0 {
		addrs = []string{host}
	}
	addrs = slices.Clone(addrs)
	for i, addr := range addrs {
		u := url.URL{Host: addr}
		addrs[i] = net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort))
	}
	return addrs, nil
}

// protection reads a level. Hadoop ignores these keys without Kerberos.
func (s *settings) protection(key string, level *sasl.Protection, least sasl.Protection) error {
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

// number reads a count, or a size such as "128m".
func (s *settings) number(key string, into *int64) error {
	text := strings.ToLower(s.values[key])
	if text == "" {
		return nil
	}
	shift := 10 * (strings.IndexByte("kmgt", text[len(text)-1]) + 1)
	if shift > 0 {
		text = text[:len(text)-1]
	}
	n, err := strconv.ParseUint(text, 10, 62-shift)
	if err != nil {
		return fmt.Errorf("%s in %s is %q, which is not a number", key, s.Dir, s.values[key])
	}
	*into = int64(n << shift)
	return nil
}
