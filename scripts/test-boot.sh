#!/bin/sh
# Boots Debian in QEMU with the package installed and three pools on virtual disks, and shuts it down while a pool is
# busy and has unsynced changes. Usage, as root on x86-64 Debian: test-boot.sh BINARY DEB
set -eu
binary=$(realpath "$1")
deb=$(realpath "$2")
guest=$(realpath "$(dirname "$0")/boot")
mkdir -p "$guest/../../target/boot"
cd "$guest/../../target/boot"

if [ ! -f debian.tar ]; then
    mmdebstrap --quiet --variant=apt --include=systemd-sysv,udev,fuse3,nfs-kernel-server,linux-image-cloud-amd64 \
        "$(sed -n 's/^VERSION_CODENAME=//p' /etc/os-release)" unfinished.tar
    mv unfinished.tar debian.tar
fi
rm -rf run
mkdir -p run/root
cd run
tar -xf ../debian.tar -C root
dpkg-deb --fsys-tarfile "$deb" | tar -x --keep-directory-symlink -C root
install -D -m 644 -t root/etc/systemd/system "$guest/check.service"
install -D -t root/usr/local/bin "$guest/check.sh"
mkdir -p root/etc/xcodefs root/tank root/plain root/named root/nfs root/srv/bound
printf 'MEMBERS="pool=tank"\nMOUNTPOINT=/tank\nOPTIONS=allow_other,syncfs,dirsync\n' > root/etc/xcodefs/tank.conf
echo '/tank 127.0.0.1(rw,sync,no_subtree_check,no_root_squash,fsid=1)' > root/etc/exports
systemctl --quiet --root root enable xcodefs@tank check

for pool in tank plain named; do
    mkdir -p "disk1/$pool" "disk2/$pool" "disk3/$pool" "disk4/$pool"
    "$binary" create --name "$pool" disk?/"$pool" > /dev/null 2>&1
done
set -- -drive file=root.img,format=raw,if=virtio
options=nofail,noatime,suid
for n in 1 2 3 4; do
    mke2fs -q -t ext4 -L "disk$n" -d "disk$n" "disk$n.img" 256M > /dev/null
    set -- "$@" -drive "file=disk$n.img,format=raw,if=virtio"
    echo "LABEL=disk$n /mnt/disk$n ext4 nofail 0 0" >> root/etc/fstab
    options="$options,x-systemd.after=/mnt/disk$n"
done
cat >> root/etc/fstab << END
/mnt/disk*/plain /plain xcodefs $options 0 0
pool=named /named xcodefs nofail 0 0
/tank /srv/bound none bind,x-systemd.requires=xcodefs@tank.service 0 0
127.0.0.1:/tank /nfs nfs noauto 0 0
END
mke2fs -q -t ext4 -d root root.img 1G > /dev/null

timeout 900 qemu-system-x86_64 -m 1024 -display none -nic none -no-reboot -serial file:console "$@" \
    -kernel root/vmlinuz -initrd root/initrd.img \
    -append 'root=/dev/vda rw console=ttyS0 panic=-1 TERM=dumb systemd.status_unit_format=name systemd.default_device_timeout_sec=600'

fail() { echo "$1: see $PWD/console" >&2; exit 1; }
grep -q 'every check has passed' console || fail "a check failed in the guest"
for stopped in 'Stopped xcodefs@tank' 'Unmounted named.mount'; do
    grep -aoE "$stopped|Unmounting mnt-disk" console | head -n 1 | grep -q "$stopped" ||
        fail "a disk was unmounted before \"$stopped\""
done
for n in 1 2 3 4; do
    mkdir "after$n"
    debugfs -R "rdump tank named after$n" "disk$n.img" 2> /dev/null
done
"$binary" check after?/tank
"$binary" extract --to out after?/tank
last=$(grep -aoE 'accepted write [0-9]+' console | tail -n 1 | cut -d ' ' -f 3)
[ "$(tail -n 1 out/counter)" -ge "$last" ] || fail "write $last is lost"
cmp out/copy root/usr/bin/xcodefs
"$binary" extract --to named after?/named
grep -q unsynced named/last || fail "the last write to the pool in fstab is lost"
echo "The pools came up at boot, and the shutdown lost nothing."
