# Read by scripts/package, which sets the variables and stages the generated files.
name: hdfslun
arch: ${GOARCH}
version: ${VERSION}
version_schema: none
section: admin
maintainer: ${MAINTAINER}
description: |-
  iSCSI disks on HDFS, and an HDFS mount
  hdfslun shows the idle space of a Hadoop cluster as ordinary disks over iSCSI,
  and the cluster's files as a local file system.
recommends: [fuse3]
umask: 0o022
contents:
  - {src: "${STAGE}/hdfslun", dst: /usr/bin/hdfslun, expand: true}
  - {src: ../bin/hdfslun, dst: /usr/sbin/mount.fuse.hdfslun, type: symlink}
  - {src: packaging/hdfslun.service, dst: /usr/lib/systemd/system/hdfslun.service}
  - {src: packaging/hdfslun-generator, dst: /usr/lib/systemd/system-generators/hdfslun-generator}
  - {src: packaging/60-hdfslun.rules, dst: /usr/lib/udev/rules.d/60-hdfslun.rules}
  - {src: packaging/environment, dst: /etc/default/hdfslun, type: config|noreplace}
  - src: packaging/hdfslun.toml
    dst: /etc/hdfslun/hdfslun.toml
    type: config|noreplace
    file_info: {mode: 0o640, group: hdfslun} # it may come to hold CHAP secrets
  - {src: packaging/alerts.yml, dst: /usr/share/hdfslun/alerts.yml}
  - {src: packaging/lintian-overrides, dst: /usr/share/lintian/overrides/hdfslun, packager: deb}
  - {src: "${STAGE}/changelog.gz", dst: /usr/share/doc/hdfslun/changelog.gz, expand: true, packager: deb}
  - {src: README.md, dst: /usr/share/doc/hdfslun/README.md}
  - {src: docs, dst: /usr/share/doc/hdfslun/docs, type: tree}
  - {src: "${STAGE}/man/*", dst: /usr/share/man/man1/, expand: true}
  - {src: "${STAGE}/bash", dst: /usr/share/bash-completion/completions/hdfslun, expand: true}
  - {src: "${STAGE}/fish", dst: /usr/share/fish/vendor_completions.d/hdfslun.fish, expand: true}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/vendor-completions/_hdfslun, expand: true, packager: deb}
  - {src: "${STAGE}/zsh", dst: /usr/share/zsh/site-functions/_hdfslun, expand: true, packager: rpm}
scripts:
  preinstall: packaging/preinstall.sh
  postinstall: packaging/postinstall.sh
  preremove: packaging/preremove.sh
# What the scripts and the generator run. On Debian, all but useradd is essential, and that is needed before unpacking.
deb:
  predepends: [passwd]
overrides:
  rpm:
    depends: [/bin/sh, /usr/bin/getent, coreutils, grep, sed, shadow-utils, util-linux]
