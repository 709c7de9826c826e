package viewfs

import (
	"fmt"
	"path"
	"strings"
	"testing"
)

const prefix = "fs.viewfs.mounttable.default."

func TestPathsFollowTheInnermostLink(t *testing.T) {
	table, err := Parse(map[string]string{
		prefix + "link./data": "hdfs://a/d", prefix + "link./data/hot/": "hdfs://b/", prefix + "link./x/y.z": "hdfs://c/e",
		prefix + "linkFallback": "hdfs://f/", prefix + "linkMerge./both": "hdfs://a/,hdfs://b/", prefix + "homedir": "/user",
		prefix + "linkNfly.minReplication=2./fly": "hdfs://a/,hdfs://b/", prefix + `linkRegex.^/home/(?<name>\w+)`: "hdfs://a/${name}",
		"fs.viewfs.mounttable.other.link./data": "hdfs://wrong/",
	}, "")
	if err != nil {
		t.Fatal(err)
	}
	for name, want := range map[string]string{
		"/data": "{/data hdfs://a/d /}", "/data/f": "{/data hdfs://a/d /f}", "/data/hot/f": "{/data/hot hdfs://b/ /f}",
		"/database": "{/ hdfs://f/ /database}", "/x/y.z/f": "{/x/y.z hdfs://c/e /f}",
		"/both/f": "is a linkMerge", "/fly": "is a linkNfly", "/home/bob/f": "is a linkRegex",
	} {
		if target, err := table.Resolve(name); !strings.Contains(fmt.Sprint(target, err), want) {
			t.Errorf("%s gives %v, %v; want %s", name, target, err, want)
		}
	}
	if got := fmt.Sprint(table.Children("/"), table.Children("/data"), table.Children("/x/y.z")); got != "[both data fly x] [hot] []" {
		t.Errorf("the children are %s", got)
	}
}

func FuzzParse(f *testing.F) {
	f.Add("link./a/b", "/a/b/c")
	f.Add("linkRegex.x#.^/a", "/a")
	f.Fuzz(func(t *testing.T, entry, name string) {
		table, err := Parse(map[string]string{prefix + entry: "hdfs://a/", prefix + "link./z": "hdfs://b/"}, "")
		if err != nil {
			return
		}
		name = path.Clean("/" + name)
		if target, err := table.Resolve(name); err == nil && path.Join(target.Link, target.Rest) != name {
			t.Fatalf("%q gives %+v", name, target)
		}
	})
}
