package e2e

import (
	"fmt"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/hdfstest"
)

func TestExt4OverISCSIOutlivesItsGateway(t *testing.T) {
	t.Parallel()
	linux := useGuest(t)
	first := linux.gateway(hdfsStore(t, hdfstest.Shared(t)), "--insecure", "--lun", "disk0:8G").start()
	_, printed, _ := strings.Cut(first.stdout.String(), "\n")
	linux.sh("%s", strings.ReplaceAll(printed, "sudo ", "")) // as a user pastes them
	linux.sh(`await '[ -b "$(disk_of %s)" ]'; disk=$(disk_of %[1]s)
		mkfs.ext4 -q $disk; mount $disk /mnt
		cp -a /opt /lib /etc /modules /mnt
		dd if=/dev/urandom of=/tmp/seed bs=1M count=1 2>/dev/null
		for i in $(seq 40); do echo $i; cat /tmp/seed; done >/mnt/large
		cd /mnt; find . -type f | xargs md5sum >/tmp/sums; cd /
		umount /mnt; iscsiadm -m node --logoutall=all`, targetPrefix+"disk0")
	first.burn()

	second := linux.gateway(first.Store, "--insecure").start()
	contains(t, linux.sh(`e2fsck -fn %s; mount -o ro %[1]s /mnt; cd /mnt; md5sum -c /tmp/sums`, linux.attach(second, "disk0")), "./large: OK")
}

func TestLinuxWithCHAPDigestsReservationsAndRestarts(t *testing.T) {
	t.Parallel()
	const name = targetPrefix + "disk"
	linux := useGuest(t)
	g := linux.gateway(hdfsStore(t, hdfstest.Shared(t)), "--lun", "disk:1G", "--config", writeFile(t, "hdfslun.toml", `[defaults]
chap = [{ user = "linux", secret = "the-guests-secret" }]
mutual-chap = { user = "gateway", secret = "the-gateways-secret" }
header-digest = "CRC32C"
data-digest = "CRC32C"
`)).start()
	node := fmt.Sprintf("iscsiadm -m node -T %s -p %s", name, g.Addr)
	set := func(pairs ...string) {
		command := node + " -o update"
		for i := 0; i < len(pairs); i += 2 {
			command += fmt.Sprintf(" -n 'node.%s' -v %s", pairs[i], pairs[i+1])
		}
		linux.sh("%s", command)
	}
	refused := func(why string) {
		if output, err := linux.try("%s --login", node); err == nil {
			t.Fatalf("the login worked with %s:\n%s", why, output)
		}
	}
	linux.sh("iscsiadm -m discovery -t sendtargets -p %s", g.Addr)
	set("session.auth.authmethod", "CHAP", "session.auth.username", "linux", "session.auth.password", "a-wrong-secret-1",
		"session.auth.username_in", "gateway", "session.auth.password_in", "the-gateways-secret",
		"conn[0].iscsi.HeaderDigest", "CRC32C", "conn[0].iscsi.DataDigest", "CRC32C", "session.initial_login_retry_max", "1")
	refused("a wrong secret")
	set("session.auth.password", "the-guests-secret", "session.auth.password_in", "a-wrong-secret-2")
	refused("a wrong secret of the target's")
	set("session.auth.password_in", "the-gateways-secret")
	disk := linux.sh("attach %s %s 2>/dev/null", name, g.Addr)
	contains(t, linux.sh("iscsiadm -m session -P 2"), "HeaderDigest: CRC32C", "DataDigest: CRC32C")

	linux.sh(`sg_persist --out --register --param-sark=abc123 %s; sg_persist --out --reserve --param-rk=abc123 --prout-type=1 %[1]s`, disk)
	writer := linux.keepWriting(disk)
	for _, end := range []func(){g.stop, g.kill} {
		writer.advance()
		end()
		g.start()
	}
	writer.advance()
	writer.stop()
	contains(t, linux.sh("sg_persist --in --read-reservation %s", disk), "0xabc123", "Write Exclusive")
	linux.sh("umount /mnt")
	writer.verify(disk, writer.count())
	if errors := linux.sh("dmesg | grep -iE 'I/O error|EXT4-fs error' || true"); errors != "" {
		t.Errorf("the guest's kernel saw errors:\n%s", errors)
	}
}

func TestSnapshotUnderBusyExt4ClonesClean(t *testing.T) {
	t.Parallel()
	linux := useGuest(t)
	g := linux.gateway(hdfsStore(t, hdfstest.Shared(t)), "--insecure", "--lun", "busy:1G").start()
	busy := linux.attach(g, "busy")
	writer := linux.keepWriting(busy)
	writer.advance()
	synced := writer.count()
	g.run("snapshot", "create", "busy@now").ok()
	writer.advance()
	g.run("lun", "clone", "busy@now", "copy").ok()

	g.run("lun", "resize", "busy", "2G").ok()
	writer.advance()
	writer.stop()
	contains(t, linux.sh("dmesg"), "Capacity data has changed")
	linux.sh("umount /mnt")
	writer.verify(linux.attach(g, "copy"), synced)
}

// guestWriter makes and syncs numbered files on ext4 in the guest, and deletes others.
type guestWriter struct{ guest }

// keepWriting formats a disk, mounts it and starts a guestWriter on it.
func (g guest) keepWriting(disk string) guestWriter {
	g.t.Helper()
	g.sh(`mkfs.ext4 -q %s; mount %[1]s /mnt; rm -f /tmp/stop /tmp/stopped; echo 0 >/tmp/synced
		(n=0; while [ ! -e /tmp/stop ]; do
			n=$((n + 1)); seq $n 3000 >/mnt/$n; cp /bin/busybox /mnt/churn$((n %% 3)); sync /mnt/$n
			echo $n >/tmp/next; mv /tmp/next /tmp/synced
		done; touch /tmp/stopped) >/tmp/writer.log 2>&1 &`, disk)
	return guestWriter{g}
}

// count returns the number of the last file that was synced.
func (w guestWriter) count() string { return w.sh("cat /tmp/synced") }

func (w guestWriter) advance() {
	w.t.Helper()
	w.sh(`await '[ $(cat /tmp/synced) -ge $((%s + 3)) ]' || { cat /tmp/writer.log; exit 1; }`, w.count())
}

func (w guestWriter) stop() { w.sh(`touch /tmp/stop; await '[ -e /tmp/stopped ]'`) }

// verify demands that a disk, once its journal is replayed, is clean and has the files up to last.
func (w guestWriter) verify(disk, last string) {
	w.t.Helper()
	w.sh(`mount %s /mnt; for n in $(seq %s); do seq $n 3000 | cmp - /mnt/$n; done; umount /mnt; e2fsck -fn %[1]s`, disk, last)
}
