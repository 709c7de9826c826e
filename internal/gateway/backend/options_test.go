package backend

import (
	"strings"
	"testing"
)

func TestClean(t *testing.T) {
	t.Chdir("/")
	for location, want := range map[string]string{
		"hdfs://nn:8020/a//b/": "hdfs://nn:8020/a/b", "dfs://service": "hdfs://service/", "hdfs:///a,b": "hdfs:///a,b",
		"data/../x/": "/x", "/b,a": "/a,/b",
		"": "", "/a,": "", "/a,/a/": "", "s3://bucket": "", "hdfs:/nn/a": "",
	} {
		if got, err := Clean(location); got != want || (err == nil) != (want != "") {
			t.Errorf("Clean(%q) = %q, %v; want %q", location, got, err, want)
		}
	}
}

func TestValidateNamesTheFlag(t *testing.T) {
	for want, opt := range map[string]Options{
		"negative":        {Location: "/a", Replicas: -1},
		"is more than":    {Location: "hdfs://nn/a", Replicas: 2, MinReplicas: 3},
		"--store names 2": {Location: "/a,/b", Replicas: 3},
		"store in HDFS":   {Location: "/a", Keytab: "k"},
		"needs --keytab":  {Location: "hdfs://nn/a", Principal: "p"},
	} {
		if err := opt.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%+v: got %v, want an error with %q", opt, err, want)
		}
	}
}
