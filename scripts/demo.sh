#!/bin/sh
# Makes a pool in a temporary directory, abuses it, and shows that nothing is lost. Usage: demo.sh BINARY
set -eu
binary=$(realpath "$1")
tree=$(realpath "$(dirname "$0")/..")
work=$(mktemp -d)
cd "$work"
trap 'cd /; "$binary" unmount "$work/pool" 2> /dev/null || true; rm -rf "$work"' EXIT
trap 'exit 1' INT TERM

step() { printf '\n== %s\n' "$*"; }
xcodefs() { echo "\$ xcodefs $*"; "$binary" "$@"; }
verify() {
    # A new mount has nothing in the kernel's cache.
    "$binary" unmount pool
    "$binary" mount disk1 disk2 disk3 disk4 disk5 disk6 disk7 pool 2> /dev/null
    (cd pool && sha256sum --quiet --check ../hashes)
    echo "All $(wc -l < hashes) hashes match."
}

step "Make a pool of seven directories. Real ones would be on seven disks."
mkdir disk1 disk2 disk3 disk4 disk5 disk6 disk7 pool original
xcodefs create disk?
xcodefs mount disk? pool

step "Copy in this project's source and its program."
cp -R "$tree/src" "$tree/tests" "$tree/integration" "$binary" original
(cd original && find . -type f -exec sha256sum {} +) > hashes
cp -R original/. pool
verify
xcodefs status pool

step "Unplug two members."
mv disk2 unplugged2
mv disk5 unplugged5
xcodefs status pool || [ $? = 3 ]
verify

step "Plug them back in. They rejoin by themselves."
mv unplugged2 disk2
mv unplugged5 disk5
tries=0
until "$binary" status pool > /dev/null; do
    [ $((tries += 1)) -lt 300 ]
    sleep 0.1
done

step "Overwrite part of a third with noise, and scrub."
for column in disk3/data/*; do
    dd if=/dev/urandom of="$column" bs=4k seek=5 count=40 conv=notrunc status=none
done
xcodefs scrub pool
verify
xcodefs status pool
step "Nothing was lost. Cleaning up."
