#!/bin/sh
set -e
getent group hdfslun >/dev/null || groupadd --system hdfslun
getent passwd hdfslun >/dev/null ||
  useradd --system --gid hdfslun --home-dir /var/lib/hdfslun --no-create-home --shell /usr/sbin/nologin hdfslun
