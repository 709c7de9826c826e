package fusefs

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/hdfslun/hdfslun/hdfsclient"
	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// Each inode number that the mount meets in its own namespace is that of a file in another, which anyone may change.
func TestNamespacesWhoseInodeNumbersOverlap(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Start(t, hdfstest.Options{Router: true, Version: "3.3.6"})
	ctx, conf := t.Context(), t.TempDir()
	check(t, os.WriteFile(filepath.Join(conf, "core-site.xml"), fmt.Appendf(nil, `<configuration>
		<property name="fs.viewfs.mounttable.all.link./user" value="hdfs://%s/user"/>
		<property name="fs.viewfs.mounttable.all.link./theirs" value="hdfs://%s/theirs"/></configuration>`, cluster.Addr("nn2"), cluster.Addr("nn1")), 0o600))
	dial := func(url, user string) *hdfsclient.Client {
		c, err := hdfsclient.Dial(ctx, url, hdfsclient.Options{ConfDir: conf, User: user})
		check(t, err)
		t.Cleanup(func() { c.Close() })
		return c
	}
	ns1 := dial("hdfs://"+cluster.Addr("nn1"), cluster.Superuser())
	check(t, errors.Join(ns1.Mkdir(ctx, "/theirs", 0o777), ns1.Chown(ctx, "/theirs", hdfstest.User, "")))
	owner := dial("hdfs://"+cluster.Addr("nn1"), hdfstest.User)
	for i := range 100 {
		w, err := owner.Create(ctx, fmt.Sprint("/theirs/", i), hdfsclient.CreateOptions{Mode: 0o666})
		check(t, err)
		check(t, w.Close(ctx))
	}
	theirs := func() string { return fmt.Sprint(ns1.List(ctx, "/theirs", "")) }
	before := theirs()

	for name, url := range map[string]string{"router": cluster.URL, "view": "viewfs://all"} {
		t.Run(name, func(t *testing.T) {
			f := mount(t, Options{HDFS: dial(url, hdfstest.User)})
			sh(t, f.dir, `top=$PWD; cd .`+cluster.TempDir(t)+`; mkdir d
				echo one >d/f; echo two >>d/f; chmod 640 d/f; touch -d @1000 d/f; setfattr -n user.a -v b d/f; ln -s d/f link
				test "$(stat -c '%a %Y' d/f; cat link)" = $'640 1000\none\ntwo'
				exec 3<>d/f; printf O >&3; mv d e; printf N >&3; exec 3>&-
				test "$(cat e/f; getfattr --only-values -n user.a e/f)" = $'ONe\ntwo\nb'
				head -c 9M /dev/zero >big; exec 3<big; rm big; test "$(wc -c <&3)" = 9437184; exec 3<&-
				test -z "$(stat -c %i e e/f link $top/theirs/* | sort | uniq -d)"
				echo moved >m; mv m $top/theirs; mv $top/theirs/m .; test "$(cat m)" = moved; df . $top`)
			if after := theirs(); after != before {
				t.Errorf("the other namespace changed from\n%s to\n%s", before, after)
			}
		})
	}
}
