package e2e

import (
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hdfslun/hdfslun/internal/testkit/zktest"
)

// multipathOptions bring multipathd into the guest, with as much of udev as it needs.
var multipathOptions = []string{
	"--program", "multipathd", "--program", "multipath", "--program", "dmsetup", "--program", "udevadm",
	"--module", "dm-multipath", "--module", "dm-service-time",
	"--file", "/lib/multipath", "--file", "/lib/x86_64-linux-gnu/libgcc_s.so.1", "--file", "/lib/udev/scsi_id",
	"--file", "/lib/udev/rules.d/55-dm.rules", "--file", "/lib/udev/rules.d/95-dm-notify.rules",
}

// startMultipathd does for the guest what a distribution's packages would, and installs the project's settings.
func startMultipathd(vm guest) {
	settings, err := os.ReadFile("../../packaging/multipath.conf")
	must(vm.t, err)
	vm.t.Cleanup(func() {
		_, _ = vm.try(`set +e; touch /tmp/stop; multipathd disablequeueing maps; umount -l /mnt
			multipath -F; multipathd shutdown; udevadm control --exit`)
	})
	vm.sh(`mkdir -p /etc/multipath/conf.d /etc/udev/rules.d /run/udev /var/run /sbin
		ln -sf /opt/bin/udevadm /opt/bin/systemd-udevd; ln -sf /opt/bin/dmsetup /sbin/dmsetup
		echo 'KERNEL=="sd*", IMPORT{program}="/lib/udev/scsi_id --export --whitelisted -d $devnode"' >/etc/udev/rules.d/60-id.rules
		echo '%s' >/etc/multipath/conf.d/hdfslun.conf
		systemd-udevd --daemon --resolve-names=never >/dev/null 2>&1
		multipathd -d >/tmp/multipathd.log 2>&1 &
		await 'multipathd show daemon | grep -q idle'`, strings.ReplaceAll(string(settings), "'", ""))
}

// TestExt4StaysMountedThroughTheDeathOfEitherGateway follows the recipe in docs/high-availability.md.
func TestExt4StaysMountedThroughTheDeathOfEitherGateway(t *testing.T) {
	t.Parallel()
	tm, vm := newTeam(t, zktest.New(t)), useGuest(t)
	args := []string{"--zookeeper", tm.zookeeper, lateExpiry, "--insecure", "--lun", "disk0:256M"}
	g := startInTurn(vm.gateway(tm.store, args...), vm.gateway(tm.store, args...))
	startMultipathd(vm)
	bothPaths := func() {
		vm.sh(`await '[ "$(multipathd show paths raw format "%%t %%T" | grep -c "active ready")" = 2 ]'`)
	}
	vm.sh(`iscsiadm -m discovery -t sendtargets -p %s
		iscsiadm -m node -T %s -o update -n node.session.iscsi.DefaultTime2Wait -v 0 -n node.startup -v automatic
		iscsiadm -m node -T %[2]s --login
		await '[ -b "$(disk_of %[2]s | tail -n 1)" ]'; udevadm settle
		multipath -a $(disk_of %[2]s | tail -n 1); multipathd reconfigure`, g[0].Addr, targetPrefix+"disk0")
	bothPaths()

	writer := vm.keepWriting("/dev/dm-0")
	for range 2 { // each gateway dies as the active one
		writer.advance()
		g[0].burn()
		writer.advance()
		slices.Reverse(g)
		settled("disk0", g[0], g[1].start())
		bothPaths()
	}
	g[1].kill() // and one as the standby
	writer.advance()

	writer.stop()
	vm.sh("umount /mnt; e2fsck -fn /dev/dm-0")
	writer.verify("/dev/dm-0", writer.count())
	for line := range strings.Lines(vm.sh("dmesg")) {
		if lower := strings.ToLower(line); strings.Contains(line, "dm-0") && (strings.Contains(lower, "error") || strings.Contains(lower, "abort")) {
			t.Errorf("the guest's kernel says: %s", line)
		}
	}
}
