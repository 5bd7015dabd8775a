"""Streams on an XI-Code pool and on an X-Code pool of the same seven members, for each disk's worth of data."""

import argparse
import os
from pathlib import Path

from compare import fresh, read_large, write_large
from filesystems import STORES, Xcodefs
from samples import Results, Samples, in_turn, seconds, warm_memory
from spinning import on_spinning_disks

WORKLOADS = {f"{verb}, {where}": "MB/s a data disk" for where in ("spinning", "one disk") for verb in ("write", "read")}


class Double(Xcodefs):
    name = "xcode"
    data_disks = STORES - 2


class Triple(Double):
    name = "xicode"
    code = "xicode"
    data_disks = STORES - 3


def streams(fs: Double, where: str, noise: bytes) -> Results:
    """Each member gets the same number of bytes with both codes."""
    data = noise[: len(noise) * fs.data_disks // Double.data_disks]
    warm_memory()
    yield f"write, {where}", len(data) / 1e6 / fs.data_disks / seconds(lambda: write_large(fs, data))
    fs.remount()
    warm_memory()
    yield f"read, {where}", len(data) / 1e6 / fs.data_disks / seconds(lambda: read_large(fs))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--backing", type=Path, default=Path("/var/tmp"), help="needs 2 GiB")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    Xcodefs.binary = arguments.binary.resolve()
    noise = os.urandom(1 << 30)
    samples = Samples(WORKLOADS, [Triple.name, Double.name])
    for peer in in_turn([Triple, Double], arguments.rounds):
        with on_spinning_disks(peer) as fs:
            samples.add(peer.name, streams(fs, "spinning", noise))
        with fresh(peer, arguments.backing) as fs:
            samples.add(peer.name, streams(fs, "one disk", noise))
    samples.print_medians()
    samples.print_ratios([Double.name])


if __name__ == "__main__":
    main()
