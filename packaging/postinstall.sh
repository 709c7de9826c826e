#!/bin/sh
set -e
[ -d /var/lib/hdfslun ] || install -d -o hdfslun -g hdfslun -m 0750 /var/lib/hdfslun

# The package does not own fuse-dfs's names, so it installs beside fuse-dfs, and fuse-dfs installs over them.
for name in fuse_dfs hadoop-fuse-dfs; do
  command -v "$name" >/dev/null || [ -e "/usr/bin/$name" ] || [ -L "/usr/bin/$name" ] || ln -s hdfslun "/usr/bin/$name"
done

# The service is neither started nor restarted: when its disks may pause is for the operator to say.
[ ! -d /run/systemd/system ] || systemctl daemon-reload || true
