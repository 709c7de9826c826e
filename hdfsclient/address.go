package hdfsclient

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/url"
	"path"
	"slices"
	"strconv"
	"strings"

	"github.com/hdfslun/hdfslun/hdfsclient/internal/viewfs"
)

const defaultPort = "8020"

// IsURL reports whether s starts with hdfs://, dfs:// or viewfs://.
func IsURL(s string) bool {
	scheme, _, ok := strings.Cut(strings.ToLower(s), "://")
	return ok && (scheme == "hdfs" || scheme == "dfs" || scheme == "viewfs")
}

// address is a URL in its parts.
type address struct {
	view       bool // host names a mount table
	host, path string
}

// splitURL takes the path as it is written, as Hadoop does: '%', '?' and '#' are ordinary characters.
func splitURL(location string) (address, error) {
	const form = "write it as hdfs://HOST:PORT/PATH, hdfs://NAMESERVICE/PATH or viewfs://TABLE/PATH"
	if !IsURL(location) {
		return address{}, fmt.Errorf("%q is not an HDFS address; %s", location, form)
	}
	scheme, rest, _ := strings.Cut(location, "://")
	host, root, _ := strings.Cut(rest, "/")
	if strings.Contains(host, "@") { // not quoted, since it may hold a password
		return address{}, errors.New("an HDFS address takes no user; set HADOOP_USER_NAME")
	}
	if u, err := url.Parse("hdfs://" + host); err != nil || u.Host != host || !validPort(u.Port()) {
		return address{}, fmt.Errorf("%q is not a host and a port; %s", host, form)
	}
	if root = path.Clean("/" + root); !validPath(root) {
		return address{}, fmt.Errorf("%q is not a path that HDFS allows: it must be UTF-8, with no colon", root)
	}
	return address{strings.EqualFold(scheme, "viewfs"), host, root}, nil
}

func validPort(port string) bool {
	n, err := strconv.ParseUint(port, 10, 16)
	return port == "" || err == nil && n > 0
}

// locate finds the cluster and the root. The cluster of a whole view is the one that has its root, or else its first.
func (s settings) locate(place address, use purpose) (_ settings, err error) {
	if place.host == "" {
		standard, err := splitURL(s.defaultFS())
		if !place.view && (err != nil || standard.host == "" && !standard.view) {
			return s, errors.New("the address names no NameNode, nor does fs.defaultFS; write hdfs://HOST:PORT/PATH, or set HADOOP_CONF_DIR")
		}
		if standard.view || !place.view {
			place.view, place.host = standard.view, standard.host
		}
	}
	var table *viewfs.Table
	if place.view {
		if table, err = viewfs.Parse(s.values, place.host); err != nil {
			return s, err
		}
		if place, err = enter(table, place.path, use); err != nil {
			return s, err
		}
	}
	s, err = s.of(place.host)
	if s.Root, s.URL = place.path, "hdfs://"+place.host+place.path; use == forAll {
		s.table = table
	}
	return s, err
}

// defaultFS also takes the HOST:PORT of Hadoop's early days.
func (s settings) defaultFS() string {
	name := s.values["fs.defaultFS"]
	if name != "local" && !strings.Contains(name, "/") {
		return "hdfs://" + name
	}
	return name
}

func enter(table *viewfs.Table, root string, use purpose) (address, error) {
	host, target, err := follow(table, root)
	below := table.Children(root)
	switch {
	case use == forStore && len(below) > 0:
		return address{}, fmt.Errorf("the mount table has a link under %s, and a store must lie in one namespace; name a directory inside a link", root)
	case use == forStore && err != nil: // as text: this is no store that has yet to be made
		return address{}, fmt.Errorf("%s; its links are %s", err.Error(), strings.Join(table.Links(), ", "))
	case use == forStore:
		return address{host: host, path: target}, nil
	case err != nil && len(below) > 0:
		for _, link := range table.Links() {
			if host, _, err = follow(table, link); err == nil {
				break
			}
		}
	}
	return address{host: host, path: root}, err
}

// of returns the settings for the cluster at a host or a nameservice.
func (s settings) of(host string) (settings, error) {
	// Hadoop ignores a port after a nameservice, and fuse-dfs adds one.
	s.service, _, _ = strings.Cut(host, ":")
	s.table, s.Root, s.NameNodes = nil, "/", nil
	key := "dfs.namenode.rpc-address." + s.service
	var addrs []string
	ids := strings.FieldsFunc(s.values["dfs.ha.namenodes."+s.service], func(r rune) bool { return r == ',' || r <= ' ' })
	for _, id := range ids {
		addrs = append(addrs, s.values[key+"."+id])
	}
	if addrs = slices.DeleteFunc(addrs, func(addr string) bool { return addr == "" }); len(ids) == 0 {
		addrs = []string{cmp.Or(s.values[key], host)}
	}
	if len(addrs) == 0 {
		return s, fmt.Errorf("the nameservice %s has no NameNodes; check %s.* in %s", s.service, key, s.Dir)
	}
	for _, addr := range addrs {
		if _, rest, hasScheme := strings.Cut(addr, "://"); hasScheme {
			addr = rest
		}
		u, err := url.Parse("hdfs://" + addr)
		if err != nil || u.Hostname() == "" || !validPort(u.Port()) {
			return s, fmt.Errorf("%q is not a host and a port; check %s* in %s", addr, key, s.Dir)
		}
		s.NameNodes = append(s.NameNodes, net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), defaultPort)))
	}
	return s, nil
}

var lookupHost = net.DefaultResolver.LookupHost

// resolves reports whether one name stands for several NameNodes or routers.
func (s settings) resolves() bool { return s.flag("dfs.client.failover.resolve-needed." + s.service) }

// servers returns the addresses to try. A name that stands for several is kept after them, for the day when they have
// all moved.
func (s settings) servers(ctx context.Context) (addrs []string) {
	if s.resolves() {
		for _, addr := range s.NameNodes {
			host, port, _ := net.SplitHostPort(addr)
			ips, _ := lookupHost(ctx, host) // dialling the name reports it
			for _, ip := range ips {
				addrs = append(addrs, net.JoinHostPort(ip, port))
			}
		}
	}
	return append(addrs, s.NameNodes...)
}
