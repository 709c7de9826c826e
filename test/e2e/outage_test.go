package e2e

import (
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

// One disk has the settings of the manual, and ext4 on it must notice nothing. The other has Linux's own: its I/O may
// fail after three minutes, but no command may time out, for that is how a disk goes offline for good.
// HDFSLUN_SOAK_OUTAGE sets the seconds for which the NameNode is dead.
func TestLinuxRidesOutANameNodeOutage(t *testing.T) {
	t.Parallel()
	binary(t)
	outage := 32 * time.Second // longer than Linux waits for an answer
	if text := os.Getenv("HDFSLUN_SOAK_OUTAGE"); text != "" {
		seconds, err := strconv.Atoi(text)
		must(t, err)
		outage = time.Duration(seconds) * time.Second
	}
	rule, err := os.ReadFile("../../packaging/60-hdfslun.rules")
	must(t, err)
	cluster := hdfstest.Start(t, hdfstest.Options{DataNodes: 1})
	linux, page := useGuest(t), newAddr()
	g := linux.gateway(hdfsStore(t, cluster), "--insecure", "--lun", "tuned:1G", "--lun", "stock:1G", "--http", page)
	g.Env = append(g.Env, cluster.Env()...)
	stock := linux.attach(g.start(), "stock")

	t.Cleanup(func() {
		_, _ = linux.try("touch /tmp/stop; udevadm control --exit; rm /etc/udev/rules.d/60-hdfslun.rules")
	})
	linux.sh(`mkdir -p /etc/udev/rules.d /run/udev; ln -sf /opt/bin/udevadm /opt/bin/systemd-udevd
		cat >/etc/udev/rules.d/60-hdfslun.rules <<'END'`+"\n%s\nEND\n"+`systemd-udevd --daemon --resolve-names=never >/dev/null 2>&1`, rule)
	tuned := linux.attach(g, "tuned")
	attribute := func(disk, name string) string {
		return linux.sh("cat /sys/block/%s/device/%s", strings.TrimPrefix(disk, "/dev/"), name)
	}
	eventually(t, "udev has applied the rule", func() bool { return attribute(tuned, "timeout") == "14400" })
	writer := linux.keepWriting(tuned)
	writer.advance()

	// In safe mode the NameNode answers every look at it, and yet no I/O ends.
	cluster.SafeMode(t, true)
	eventually(t, "the store counts as down", func() bool { return strings.Contains(fetch(t, "http://"+page+"/metrics"), "hdfslun_store_up 0") })
	cluster.Kill(t, "nn1")
	linux.sh(`(while [ ! -e /tmp/stop ]; do dd if=/dev/urandom of=%s bs=4k count=1 oflag=direct conv=fsync || true; done) >/dev/null 2>&1 &`, stock)
	time.Sleep(outage)
	contains(t, strings.Join(g.status().Critical, "\n"), "LUN tuned has waited")
	cluster.Restart(t, "nn1")
	eventually(t, "the store is back", func() bool { return len(g.status().Critical) == 0 })

	writer.advance()
	writer.stop()
	contains(t, g.log(), "answered BUSY")
	if state, timeouts := attribute(stock, "state"), attribute(stock, "iotmo_cnt"); state != "running" || timeouts != "0x0" {
		t.Errorf("the disk with Linux's own settings is %s, after %s timeouts", state, timeouts)
	}
	linux.sh("dd if=/dev/zero of=%s bs=4k count=1 oflag=direct conv=fsync; umount /mnt", stock)
	writer.verify(tuned, writer.count())
	// No setting lengthens Linux's three minutes for a WRITE SAME. It then writes the zeros plainly, unseen by ext4.
	const search = "dmesg | grep -iE 'I/O error.*%s|EXT4-fs (error|warning)' | grep -v WRITE_ZEROES || true"
	if errors := linux.sh(search, strings.TrimPrefix(tuned, "/dev/")); errors != "" {
		t.Errorf("the guest's kernel saw errors:\n%s", errors)
	}
}
