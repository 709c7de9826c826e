package doctor

import (
	"errors"
	"net"
	"os"
	"os/exec"

	"golang.org/x/sys/unix"

	"github.com/hdfslun/hdfslun/internal/gateway/statedir"
)

func (r *Report) examineMachine(opt Options) {
	r.add("state-dir", judgeStateDir(opt.StateDir))
	conn, err := statedir.Dial(opt.StateDir)
	running := err == nil
	if running {
		conn.Close()
	}
	for _, addr := range opt.Portals {
		r.add("port", judgePort(addr, running))
		if portal, err := net.ResolveTCPAddr("tcp", addr); opt.Open && err == nil && !portal.IP.IsLoopback() {
			r.add("access", failure("anyone who can reach %s could read and write a LUN", addr).
				cure("give each target CHAP or an allow list in the config file, or add --insecure"))
		}
	}
	if opt.HTTP != "" {
		r.add("port", judgePort(opt.HTTP, running))
	}
	fuse := judgeFUSE(opt.Mount)
	if opt.Mount == "" && fuse.Verdict == Failure {
		fuse.Verdict, fuse.Cure = Warning, fuse.Cure+" (only mounts need it)"
	}
	r.add("fuse", fuse)
}

func judgeStateDir(root string) Finding {
	dir, permission := writableLocalDir(root, "--state-dir")
	if permission.Verdict != OK {
		return permission
	}
	var volume unix.Statfs_t
	if unix.Statfs(dir, &volume) == nil {
		switch volume.Type {
		case unix.NFS_SUPER_MAGIC, unix.CIFS_SUPER_MAGIC, unix.SMB2_SUPER_MAGIC, unix.FUSE_SUPER_MAGIC:
			return warning("%s is on a network or FUSE file system", dir).cure("its files are memory-mapped: choose a local disk or NVRAM")
		}
	}
	room := localRoom(dir)
	if room.Verdict == OK {
		return ok("%s; %s", permission.Detail, room.Detail)
	}
	return room
}

func judgePort(addr string, daemonRuns bool) Finding {
	listener, err := net.Listen("tcp", addr)
	switch {
	case err == nil:
		listener.Close()
		return ok("%s is free", addr)
	case errors.Is(err, unix.EADDRINUSE) && daemonRuns:
		return ok("%s is in use, and a daemon runs from the state directory", addr)
	case errors.Is(err, unix.EADDRINUSE):
		return failure("%s is in use", addr).cure("stop the program that `ss -ltnp` shows there, or choose another port")
	}
	return failure("%v", err).cure("choose an address of this machine, and a port above 1023")
}

func judgeFUSE(mount string) Finding {
	device, err := os.OpenFile("/dev/fuse", os.O_RDWR, 0)
	if err != nil {
		return failure("%v", err).cure("run `modprobe fuse`, and let this user open the device; give a container --device /dev/fuse")
	}
	device.Close()
	if _, err := exec.LookPath("fusermount3"); err != nil && os.Geteuid() != 0 {
		return failure("fusermount3 is not installed").cure("install the package fuse3")
	}
	if mount == "" {
		return ok("this user can mount")
	}
	// ENOTCONN is a mount that a killed daemon left, which the next one clears.
	if info, err := os.Stat(mount); !errors.Is(err, unix.ENOTCONN) && (err != nil || !info.IsDir()) {
		return failure("the mount point %s is not a directory that this user can reach", mount).cure("make it, owned by this user")
	}
	return ok("this user can mount, and %s exists", mount)
}
