package main

import (
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/fusefs"
)

// parseMountLine reads a command line as the program would, under the name that it starts with.
func parseMountLine(t *testing.T, line string) (spec mountSpec, background bool, err error) {
	args := commandLine(strings.Fields(line))
	cmd := newMountCommand()
	if args[0] != "mount" {
		t.Fatalf("%s runs %v", line, args)
	}
	if err := cmd.ParseFlags(args[1:]); err != nil {
		return spec, false, err
	}
	lists, _ := cmd.Flags().GetStringArray("options")
	background, _ = cmd.Flags().GetBool("background")
	spec, err = parseMount(cmd.Flags().Args(), lists)
	return spec, background, err
}

func TestMountCommandLines(t *testing.T) {
	for _, c := range []struct {
		line, url  string
		background bool
		want       fusefs.Options
	}{
		{"hdfslun mount hdfs://nn:1/a /m", "hdfs://nn:1/a", false, fusefs.Options{}},
		{"hdfslun mount -ousetrash dfs://nn /m -o ro,noexec -o nopermissions", "dfs://nn", false,
			fusefs.Options{Trash: true, ReadOnly: true, NoPermissions: true, Flags: []string{"noexec"}}},
		{"hdfslun mount hdfs://nn /m -o entry_timeout=0,attribute_timeout=1.5,rdbuffer=131072,protected=/a:/b,max_background=9",
			"hdfs://nn", false, fusefs.Options{EntryTimeout: -1, AttrTimeout: 1500 * time.Millisecond, ReadAhead: 128 << 10,
				Protected: []string{"/a", "/b"}, MaxBackground: 9}},
		{"/usr/bin/fuse_dfs dfs://nn:8020 /m -o rw,-oallow_other,-ousetrash,-oinitchecks,dev,suid", "dfs://nn:8020", true,
			fusefs.Options{AllowOther: true, Trash: true}},
		{"hadoop-fuse-dfs dfs://ns /m -o _netdev,nofail,x-systemd.automount,big_writes", "dfs://ns", true, fusefs.Options{AllowOther: true}},
		{"fuse_dfs -oserver=nn -oport=9000 /m ro -oprivate -d", "hdfs://nn:9000", false, fusefs.Options{ReadOnly: true, Debug: true}},
		{"fuse_dfs none /m -f -o server=dfs://ns,port=0,usetrash,notrash", "hdfs://ns", false, fusefs.Options{AllowOther: true}},
		{"/sbin/mount.fuse.hdfslun hdfs://nn /m -n -o rw,direct_io -t fuse.hdfslun", "hdfs://nn", true, fusefs.Options{DirectIO: true}},
		{"hdfslun hdfs://nn /m -o rw,dev,suid", "hdfs://nn", true, fusefs.Options{}},
	} {
		spec, background, err := parseMountLine(t, c.line)
		c.want.Source = c.url
		if err != nil || spec.url != c.url || spec.dir != "/m" || background != c.background || !reflect.DeepEqual(spec.fs, c.want) {
			t.Errorf("%s: %+v, background %v, %v", c.line, spec, background, err)
		}
	}
}

func TestBadMountCommandLines(t *testing.T) {
	for args, want := range map[string]string{
		"/m":                               "give the URL",
		"hdfs://nn":                        "give the URL",
		"nn:8020 /m":                       "no HDFS URL",
		"hdfs://nn /m -o usetrahs":         `"usetrahs": there is no such option`,
		"hdfs://nn /m -o usetrash=no":      "takes no value",
		"hdfs://nn /m -o protected":        "needs a value",
		"hdfs://nn /m -o protected=a":      "start with a slash",
		"hdfs://nn /m -o attr_timeout=-1":  "seconds",
		"hdfs://nn /m -o attr_timeout=NaN": "seconds",
		"hdfs://nn /m -o rdbuffer=lots":    "rdbuffer",
		"hdfs://nn /m -o replicas=0":       "from 1 to",
		"hdfs://nn /m -o hdfs_timeout=0":   "from 1 to",
		"/m -o server=nn,port=70000":       "65535",
	} {
		if _, _, err := parseMountLine(t, "hdfslun mount "+args); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", args, err, want)
		}
	}
}

func FuzzParseMount(f *testing.F) {
	f.Add("dfs://nn:1", "-oallow_other,rw,protected=/a:/b,rdbuffer=1M,server=x,port=1")
	f.Fuzz(func(t *testing.T, source, options string) {
		if spec, err := parseMount([]string{source, "/m"}, []string{options}); err == nil && (spec.url == "" || spec.dir != "/m") {
			t.Errorf("accepted as %+v", spec)
		}
	})
}
