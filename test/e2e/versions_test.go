package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestOnTheOldestHadoop(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Start(t, hdfstest.Options{Version: "2.10.2"})
	mainJob(t, hdfsStore(t, cluster), cluster.Env())
}

func TestOnAFederationOfHadoop33(t *testing.T) {
	t.Parallel()
	cluster := hdfstest.Start(t, hdfstest.Options{Version: "3.3.6", Router: true})
	t.Run("Router", func(t *testing.T) { mainJob(t, hdfsStore(t, cluster), cluster.Env()) })
	t.Run("MountTable", func(t *testing.T) { // which leads straight to a NameNode
		site := writeFile(t, "core-site.xml", fmt.Sprintf(`<configuration><property name="fs.viewfs.mounttable.all.link./home" value="hdfs://%s%s"/>
			</configuration>`, cluster.Addr("nn2"), cluster.TempDir(t)))
		mainJob(t, "viewfs://all/home", []string{"HADOOP_CONF_DIR=" + filepath.Dir(site)})
	})
	t.Run("SeveralDestinations", func(t *testing.T) {
		g := newGateway(t, cluster.URL+"/spread/luns")
		g.launch().wait().fails(1, "several namespaces", "one destination")
		contains(t, hdfslun(t, "doctor", "--store", g.Store, "--listen", newAddr()).stdout, "several namespaces", "dfsrouteradmin")
	})
}

// mainJob has ext4 outlive its gateway, and uses the mount beside it, in an empty directory of a cluster.
func mainJob(t *testing.T, url string, env []string) {
	dir := mountPoint(t)
	mountHDFS(t, url, dir, env)
	tool(t, "bash", "-euc", `cd "$0"; mkdir luns; echo one >f; echo two >>f; sed -i s/one/1/ f; printf ! | dd of=f conv=notrunc; df .`, dir)
	fileHolds(t, dir+"/f", []byte("!\ntwo\n"))

	linux := useGuest(t)
	gateway := func(args ...string) *gateway {
		g := linux.gateway(url+"/luns", append(args, "--insecure")...)
		g.Env = append(g.Env, env...)
		return g.start()
	}
	first := gateway("--lun", "disk0:256M")
	linux.sh(`mkfs.ext4 -q %s; mount %[1]s /mnt; cp -a /etc /mnt; dd if=/dev/urandom of=/mnt/large bs=1M count=2 2>/dev/null
		cd /mnt; find . -type f | xargs md5sum >/tmp/sums; cd /; umount /mnt; iscsiadm -m node --logoutall=all`, linux.attach(first, "disk0"))
	first.burn()
	second := gateway()
	contains(t, linux.sh(`e2fsck -fn %s; mount -o ro %[1]s /mnt; cd /mnt; md5sum -c /tmp/sums`, linux.attach(second, "disk0")), "./large: OK")
	second.run("check", "--read-data").ok()
	if entries, err := os.ReadDir(dir + "/luns"); err != nil || len(entries) != 1 || !strings.HasPrefix(entries[0].Name(), ".hdfslun") {
		t.Errorf("the store has %v: %v", entries, err)
	}
}
