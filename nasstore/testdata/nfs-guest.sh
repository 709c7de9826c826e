#!/bin/sh
# Runs in the guest: exports ext4 with the kernel's NFS server, mounts it as two clients that cache names and
# attributes for an hour, and runs the test binary on them. With version 4 the server needs no daemons.
mkdir -p /export /mnt/a /mnt/b /var/lib/nfs/v4recovery
truncate -s 400M /tmp/disk
mkfs.ext4 -q /tmp/disk
mount -t ext4 -o loop /tmp/disk /export
mount -t nfsd nfsd /proc/fs/nfsd
echo 0 >/proc/sys/fs/leases-enable # a delegation would spare the clients their stale caches
echo '-3 +4' >/proc/fs/nfsd/versions
echo 10 >/proc/fs/nfsd/nfsv4gracetime
echo 'tcp 2049' >/proc/fs/nfsd/portlist
echo 4 >/proc/fs/nfsd/threads
echo Y >/proc/fs/nfsd/v4_end_grace || true # else the clients wait the grace time out

forever=2147483647
flags=$((0x2000 | 0x400 | 0x2)) # fsid, no_subtree_check, insecure
echo "nfsd 127.0.0.1 $forever local" >/proc/net/rpc/auth.unix.ip/channel
echo "local /export $forever $flags 0 0 0" >/proc/net/rpc/nfsd.export/channel
printf '%s\n' "local 1 \\x00000000 $forever /export" >/proc/net/rpc/nfsd.fh/channel
for client in a b; do
  mount -t nfs4 -o vers=4.1,addr=127.0.0.1,clientaddr=127.0.0.1,nosharecache,actimeo=3600 127.0.0.1:/ "/mnt/$client"
done

# The guest is slow, so the array runs only the tests that turn on cached names.
NASSTORE_TEST_NFS=/mnt/a,/mnt/b nasstore.test -test.run '^TestOnNFS$' \
  -test.skip 'TestOnNFS/Array/^(One|Values|Files|Concurrent|Space|Missing|TheCaller|AnEnded|Create)'
