package nasstore

import (
	"strings"
	"testing"
)

func TestMountsThatCannotFenceAreNamed(t *testing.T) {
	for mount, want := range map[string]string{
		"ext4 rw":                                   "",
		"nfs4 rw,vers=4.1,acdirmax=3600,hard":       "",
		"nfs rw,vers=3,hard,lookupcache=none":       "",
		"nfs rw,vers=3,hard":                        "lookupcache=none",
		"nfs rw,vers=3,hard,lookupcache=pos":        "lookupcache=none",
		"nfs4 rw,vers=4.2,soft":                     "soft",
		"nfs4 rw,vers=4.2,softerr":                  "soft",
		"nfs4 rw,vers=4.2,hard,nocto":               "nocto",
		"cifs rw,vers=3.1.1,cache=strict,actimeo=1": "SMB",
		"fuse.s3fs rw,user_id=0":                    "fuse.s3fs",
	} {
		kind, options, _ := strings.Cut(mount, " ")
		if why, cure := judgeMount(kind, strings.Split(options, ",")); !strings.Contains(why+cure, want) || (want == "") != (why == "") {
			t.Errorf("%s: %q, %q", mount, why, cure)
		}
	}
	if doubt, _ := FencingDoubt(t.TempDir() + "/not/yet"); doubt != "" {
		t.Error(doubt)
	}
}
