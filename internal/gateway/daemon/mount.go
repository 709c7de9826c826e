package daemon

import (
	"context"
	"os"
	"regexp"

	"github.com/hdfslun/hdfslun/fusefs"
)

const fuseConf = "/etc/fuse.conf"

var allowsOthers = regexp.MustCompile(`(?m)^\s*user_allow_other\s*(#.*)?$`)

func (d *Daemon) mountFiles(ctx context.Context) error {
	if d.config.Mount == "" {
		return nil
	}
	options := fusefs.Options{HDFS: d.store.HDFS, Source: d.store.Location, Logger: d.log}
	if os.Geteuid() != 0 {
		settings, _ := os.ReadFile(fuseConf) // what cannot be read allows nothing
		if options.AllowRoot = allowsOthers.Match(settings); !options.AllowRoot {
			d.log.Warn("root cannot use the mount, as mkfs and losetup need: add the line user_allow_other to " + fuseConf + ", and restart")
		}
	}
	mount, err := fusefs.Mount(ctx, d.config.Mount, options)
	if err != nil {
		return err
	}
	d.publishing.Lock()
	defer d.publishing.Unlock()
	d.mount = mount
	return nil
}
