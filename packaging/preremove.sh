#!/bin/sh
set -e
# dpkg says "remove", and rpm counts the versions that will remain. Anything else is an upgrade.
[ "$1" = remove ] || [ "$1" = 0 ] || exit 0

[ ! -d /run/systemd/system ] || systemctl disable --now hdfslun.service || true
for name in fuse_dfs hadoop-fuse-dfs; do
  [ "$(readlink "/usr/bin/$name")" != hdfslun ] || rm "/usr/bin/$name"
done
# /var/lib/hdfslun and its owner stay, even after a purge: it may hold the only copy of a LUN.
