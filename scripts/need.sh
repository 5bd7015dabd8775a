#!/bin/sh
# Installs whatever is missing for the purposes named: build, run, test, lint, bench, boot or fuzz.
set -eu
cd "$(dirname "$0")/.."
tools="$PWD/target/tools"
PATH="$tools/bin:$PATH:/usr/sbin:/sbin"

has() { command -v "$1" > /dev/null 2>&1; }

packages() {
    if ! has dpkg-query; then
        echo "This is not Debian or Ubuntu: make sure that the equivalents of these are installed: $*" >&2
        return
    fi
    missing=
    for package; do
        dpkg-query -W -f '${Status}' "$package" 2> /dev/null | grep -q 'ok installed' || missing="$missing $package"
    done
    [ -n "$missing" ] || return 0
    sudo=$([ "$(id -u)" = 0 ] || echo sudo)
    $sudo apt-get update -qq
    # shellcheck disable=SC2086 # one word for each package
    $sudo env DEBIAN_FRONTEND=noninteractive apt-get install -qq -y --no-install-recommends $missing > /dev/null
}

# Unoptimised, they build in a fraction of the time and are fast enough.
crate() {
    has "$1" || CARGO_PROFILE_RELEASE_OPT_LEVEL=0 CARGO_PROFILE_RELEASE_LTO=off \
        cargo install --quiet --locked --root "$tools" --target-dir "$tools/build" "$1@$2"
}

python_packages() {
    [ -x "$tools/bin/pip" ] || { packages python3-venv && python3 -m venv "$tools"; }
    "$tools/bin/pip" install --quiet --disable-pip-version-check "$@"
}

for purpose; do
    case $purpose in
        build)
            has cargo || { echo "xcodefs needs Rust 1.95 or later: install it with rustup" >&2; exit 1; }
            has cc || packages gcc libc6-dev
            ;;
        run) has fusermount3 || packages fuse3 ;;
        test)
            packages acl bindfs btrfs-progs e2fsprogs fuse3 git libacl1-dev man-db openssh-sftp-server prometheus \
                rsync samba samba-vfs-modules smbclient sqlite3 sshfs stress-ng systemd xfsprogs xz-utils
            has fincore || packages util-linux-extra
            python_packages 'pytest==8.*' 'pytest-xdist==3.*' 'xxhash==4.*' 'cryptography==51.*' 'zstandard==0.26.*'
            crate pjdfstest 0.2.2
            crate fsx 0.3.2
            ;;
        lint)
            has shellcheck || packages shellcheck
            python_packages 'ruff==0.14.*' 'mypy==1.18.*' 'xxhash==4.*' 'cryptography==51.*' 'zstandard==0.26.*'
            ;;
        bench) packages bindfs btrfs-progs fio fuse3 gocryptfs libisal2 mergerfs zfs-fuse ;;
        boot) packages e2fsprogs mmdebstrap qemu-system-x86 ;;
        fuzz) has cargo-fuzz || cargo install --quiet --locked --root "$tools" cargo-fuzz ;;
        *) echo "unknown purpose: $purpose" >&2; exit 2 ;;
    esac
done
