#!/bin/sh
# Installs the last commit from a git URL, and from the packaged crate, and runs the demo with each binary.
# Any arguments go to cargo install.
set -eu
cd "$(dirname "$0")/.."
work=$(mktemp -d)
trap 'rm -rf "$work"' EXIT
export CARGO_TARGET_DIR="$PWD/target"

cargo install "$@" --locked --root "$work/git" --git "file://$PWD" xcodefs
cargo package --locked --no-verify --allow-dirty
tar -xf "$(find target/package -maxdepth 1 -name 'xcodefs-*.crate' | sort -V | tail -n 1)" -C "$work"
cargo install "$@" --locked --root "$work/crate" --path "$work"/xcodefs-*
for way in git crate; do
    scripts/demo.sh "$work/$way/bin/xcodefs"
done
