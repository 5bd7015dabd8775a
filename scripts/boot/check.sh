#!/bin/sh
# Runs in the guest of test-boot.sh.
set -eux
[ "$(findmnt -no FSTYPE /tank)" = fuseblk.xcodefs ]
[ "$(findmnt -no FSTYPE /plain)" = fuse.xcodefs ]
xcodefs status /tank
xcodefs status /plain
xcodefs status /named
findmnt /srv/bound
case ,$(findmnt -no VFS-OPTIONS /plain), in *,nosuid,*) exit 1 ;; esac
journalctl --sync
journalctl -t xcodefs | grep 'mounted pool .* at /tank'
if journalctl _PID=1 | grep 'ordering cycle'; then exit 1; fi

# Runs a command, and then a test of what a crash at that moment would leave of /tank, which is in /tmp/out.
survives() {
    daemon=$(systemctl show --property MainPID --value xcodefs@tank)
    eval "$1"
    kill -STOP "$daemon"
    rm -rf /tmp/members /tmp/out
    mkdir /tmp/members
    for n in 1 2 3 4; do cp -a "/mnt/disk$n/tank" "/tmp/members/$n"; done
    kill -CONT "$daemon"
    xcodefs extract --to /tmp/out /tmp/members/?
    eval "$2"
}

systemctl start nfs-server
for version in 3 4.2; do
    mount -t nfs -o "vers=$version,nolock" 127.0.0.1:/tank /nfs
    survives 'true > /nfs/a' '[ -f /tmp/out/a ]'
    survives 'mv /nfs/a /nfs/b' '[ -f /tmp/out/b ]'
    survives 'chmod 755 /nfs/b' '[ -x /tmp/out/b ]'
    survives 'truncate -s 1 /nfs/b' '[ -s /tmp/out/b ]'
    survives 'echo closed > /nfs/b' 'grep closed /tmp/out/b'
    survives 'rm /nfs/b' '[ ! -e /tmp/out/b ]'
    umount /nfs
done
mount -t nfs 127.0.0.1:/tank /nfs
cp /usr/bin/xcodefs /nfs/copy
umount /nfs

echo unsynced > /plain/last
umount /plain
xcodefs extract --to /tmp/plain /mnt/disk?/plain
grep unsynced /tmp/plain/last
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
echo unsynced > /named/last
