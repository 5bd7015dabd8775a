#!/bin/sh
# Runs in the guest of test-boot.sh.
set -eux
for pool in /tank /plain; do
    [ "$(findmnt -no FSTYPE "$pool")" = fuse.xcodefs ]
    xcodefs status "$pool"
done
journalctl --sync
journalctl -t xcodefs | grep 'mounted pool .* at /tank'

exportfs -o rw,no_root_squash,fsid=1 127.0.0.1:/tank
systemctl start nfs-server
mount -t nfs 127.0.0.1:/tank /nfs
cp /usr/bin/xcodefs /nfs/copy
umount /nfs
exportfs -u 127.0.0.1:/tank
echo 'every check has passed'

# It writes, and never syncs, for as long as the pool lets it. Only the daemon's last commit can keep all that.
(
    n=1
    while echo "$n" >&3; do
        echo "accepted write $n" > /dev/console
        n=$((n + 1))
        sleep 0.2
    done
) 3> /tank/counter > /dev/null 2>&1 &
sleep 1
