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

# Two gateways, run by different users of one group as the manual describes, each on its own mount.
printf '%s\n' 'ann:x:1001:100::/tmp:/bin/sh' 'bob:x:1002:100::/tmp:/bin/sh' >>/etc/passwd
chmod 1777 /tmp
chmod 755 /
mkdir -m 2770 /mnt/a/luns
chgrp 100 /mnt/a/luns
trap 'tail -n 20 /tmp/*.log' EXIT

await() {
  for _ in $(seq 600); do eval "$1" && return; sleep 0.2; done
  echo "gave up on: $1" && return 1
}

# serve USER MOUNT PORT [FLAG]
serve() {
  su "$1" -c "umask 007; exec /opt/bin/hdfslun serve --store $2/luns --state-dir /tmp/$1 --listen 127.0.0.1:$3 \
    --lun disk:64M --cache-size 0 ${4:-}" >"/tmp/$1.log" 2>&1 &
}

attach() {
  await "grep -q '^ready' /tmp/$1.log"
  iscsiadm -m discovery -t sendtargets -p "127.0.0.1:$2" >/dev/null
  iscsiadm -m node -p "127.0.0.1:$2" --login >/dev/null
  await '[ -b /dev/sda ]'
}

detach() { iscsiadm -m node --logoutall=all >/dev/null && await '[ ! -b /dev/sda ]'; }

exits() {
  status=0
  wait "$1" || status=$?
  [ "$status" = "$2" ] || { echo "the exit code is $status, not $2" && return 1; }
}

head -c 300000 /dev/urandom >/tmp/data
serve ann /mnt/a 3261
ann=$!
attach ann 3261
dd if=/tmp/data of=/dev/sda bs=4k conv=fsync 2>/dev/null
detach
serve bob /mnt/b 3262
exits $! 4

kill -STOP "$ann"
serve bob /mnt/b 3262 --takeover
bob=$!
attach bob 3262
kill -CONT "$ann"
exits "$ann" 5
cmp -n 300000 /tmp/data /dev/sda
dd if=/tmp/data of=/dev/sda bs=4k seek=1000 conv=fsync 2>/dev/null
detach
kill "$bob"
exits "$bob" 0
hdfslun check --read-data --store /mnt/a/luns

mkdir /mnt/soft
mount -t nfs4 -o vers=4.1,addr=127.0.0.1,clientaddr=127.0.0.1,nosharecache,soft 127.0.0.1:/ /mnt/soft
hdfslun doctor --store /mnt/soft/luns | grep 'soft NFS mount'
trap - EXIT
echo the gateways took turns
