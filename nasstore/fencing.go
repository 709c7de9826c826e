package nasstore

import (
	"fmt"
	"path/filepath"
	"slices"
	"strings"

	"github.com/moby/sys/mountinfo"
)

// FencingDoubt says why the file system at path may let a gateway that was replaced go on writing, and what to do. It
// returns "" if it knows of no reason. The path need not exist yet.
func FencingDoubt(path string) (doubt, cure string) {
	path, err := filepath.Abs(path)
	if err != nil {
		return "", ""
	}
	for ; path != "/"; path = filepath.Dir(path) {
		if resolved, err := filepath.EvalSymlinks(path); err == nil {
			path = resolved
			break
		}
	}
	mounts, _ := mountinfo.GetMounts(nil) // with no /proc nothing is known
	var nearest *mountinfo.Info
	for _, m := range mounts {
		above := m.Mountpoint == "/" || path == m.Mountpoint || strings.HasPrefix(path, m.Mountpoint+"/")
		if above && (nearest == nil || len(m.Mountpoint) >= len(nearest.Mountpoint)) {
			nearest = m
		}
	}
	if nearest == nil {
		return "", ""
	}
	why, cure := judgeMount(nearest.FSType, strings.Split(nearest.VFSOptions, ","))
	if why == "" {
		return "", ""
	}
	return fmt.Sprintf("%s %s, so it cannot fence a gateway that was replaced", nearest.Mountpoint, why), cure
}

func judgeMount(kind string, options []string) (why, cure string) {
	has := func(names ...string) bool {
		return slices.ContainsFunc(options, func(option string) bool { return slices.Contains(names, option) })
	}
	const oneGateway = "never run a second gateway on it, or use NFS"
	switch {
	case kind == "cifs" || kind == "smb3" || kind == "smbfs":
		return "is an SMB share, whose client keeps names and times for as long as its server lets it", oneGateway
	case kind == "9p" || kind == "vboxsf" || kind == "fuse" || strings.HasPrefix(kind, "fuse."):
		return "is of the kind " + kind + ", which may neither rename atomically nor show another machine's changes", oneGateway
	case kind != "nfs" && kind != "nfs4":
		return "", ""
	case has("soft", "softerr", "softreval"):
		return "is a soft NFS mount, which gives up on calls that the server may still carry out", "mount it with the option hard"
	case has("nocto"):
		return "is mounted with nocto, which trusts cached files", "leave that option out"
	case kind == "nfs" && !has("lookupcache=none") && !slices.ContainsFunc(options, func(option string) bool { return strings.HasPrefix(option, "vers=4") }):
		return "is an NFSv3 mount that caches names, and can miss a quick change", "mount it with lookupcache=none, or use NFSv4"
	}
	return "", ""
}
