"""Runs every workload on xcodefs and its peers, in interleaved rounds. Prints the tables, and draws a chart."""

import argparse
import json
import os
import shutil
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from chart import draw
from filesystems import Btrfs, Mergerfs, Plain, Xcodefs, Zfs, run
from samples import Results, Samples, in_turn, seconds, warm_memory

PEERS: list[type[Plain]] = [Xcodefs, Zfs, Btrfs, Mergerfs, Plain]
# With its unit. In seconds, less is better.
WORKLOADS = {
    "sequential write": "MB/s",
    "sequential read": "MB/s",
    "the same, two members gone": "MB/s",
    "scrub, on tmpfs": "MB/s",
    "rebuild one member": "MB/s",
    "random 4 KiB reads": "a second",
    "random 4 KiB writes": "a second",
    "4 KiB write + fsync": "a second",
    "untar /usr/include": "s",
    "read that tree": "s",
    "delete that tree": "s",
    "CPU time for a GB written": "s",
    "the daemon's part, writing": "s",
    "CPU time for a GB read": "s",
    "the daemon's part, reading": "s",
}
Peer = TypeVar("Peer", bound=Plain)


def processor_seconds() -> float:
    """Of the whole machine, so that a peer's work in the kernel counts. It is the time that no core was idle."""
    fields = Path("/proc/stat").read_text().split()
    idle_seconds = (int(fields[4]) + int(fields[5])) / os.sysconf("SC_CLK_TCK")
    return time.monotonic() * (os.cpu_count() or 1) - idle_seconds


def stream(fs: Plain, forms: tuple[str, str, str], gigabytes: float, step: Callable[[], object]) -> Results:
    verb, past, present = forms
    warm_memory()
    daemon_before = fs.daemon_seconds()
    before = processor_seconds()
    speed = 1e3 * gigabytes / seconds(step)
    spent = processor_seconds() - before
    yield f"sequential {verb}", speed
    yield f"CPU time for a GB {past}", spent / gigabytes
    if daemon_spent := fs.daemon_seconds() - daemon_before:
        yield f"the daemon's part, {present}", daemon_spent / gigabytes


def write_large(fs: Plain, noise: bytes) -> None:
    with open(fs.at / "large", "wb", buffering=0) as file:
        for offset in range(0, len(noise), 1 << 20):
            file.write(memoryview(noise)[offset : offset + (1 << 20)])
        os.fsync(file.fileno())


def read_large(fs: Plain) -> None:
    run("dd", f"if={fs.at / 'large'}", "of=/dev/null", "bs=1M")


def fio(fs: Plain, name: str, *options: str) -> float:
    common = [
        "--name=job",
        "--bs=4k",
        "--runtime=2",
        "--time_based",
        "--refill_buffers",
        "--fallocate=none",
    ]
    start = time.perf_counter()
    job = json.loads(run("fio", "--output-format=json", f"--filename={fs.at / name}", *common, *options))["jobs"][0]
    count = job["read"]["total_ios"] + job["write"]["total_ios"]
    return float(count / min(time.perf_counter() - start, job["job_runtime"] / 1000))


@contextmanager
def fresh(peer: type[Peer], backing: Path) -> Iterator[Peer]:
    top = Path(tempfile.mkdtemp(prefix="xcodefs-bench-", dir=backing))
    fs = peer(top)
    try:
        fs.create()
        yield fs
    finally:
        fs.destroy()
        shutil.rmtree(top)
        run("sync", "-f", backing)


def large_file(peer: type[Plain], backing: Path, noise: bytes) -> Results:
    with fresh(peer, backing) as fs:
        yield from stream(fs, ("write", "written", "writing"), len(noise) / 1e9, lambda: write_large(fs, noise))
        fs.remount()
        yield from stream(fs, ("read", "read", "reading"), len(noise) / 1e9, lambda: read_large(fs))
        fs.remount()
        yield "random 4 KiB reads", fio(fs, "large", "--rw=randread")
        if fs.is_redundant:
            fs.remount(missing=2)
            warm_memory()
            yield "the same, two members gone", len(noise) / 1e6 / seconds(lambda: read_large(fs))
            fs.remount(missing=1)
            yield "rebuild one member", len(noise) / 1e6 / seconds(fs.rebuild)
        yield "random 4 KiB writes", fio(fs, "large", "--rw=randwrite", "--end_fsync=1")
    if peer.is_redundant:
        with fresh(peer, Path("/dev/shm")) as fs:
            write_large(fs, noise)
            fs.remount()
            yield "scrub, on tmpfs", len(noise) / 1e6 / seconds(fs.scrub)


def small_files(peer: type[Plain], backing: Path, archive: Path) -> Results:
    with fresh(peer, backing) as fs:
        yield "4 KiB write + fsync", fio(fs, "journal", "--size=1g", "--rw=write", "--fsync=1")
        yield "untar /usr/include", seconds(lambda: run("tar", "-xf", archive, "-C", fs.at), fs.make_durable)
        fs.remount()
        yield "read that tree", seconds(lambda: run("sh", "-c", 'tar -cC "$0" include | cat > /dev/null', fs.at))
        fs.remount()
        yield "delete that tree", seconds(lambda: run("rm", "-r", fs.at / "include"), fs.make_durable)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--backing", type=Path, default=Path("/var/tmp"), help="needs 3 GiB")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--peers", nargs="+", default=[peer.name for peer in PEERS])
    parser.add_argument("--headers", nargs="+", default=[""], help="only these directories of /usr/include")
    parser.add_argument("--mebibytes", type=int, default=1024, help="of the large file")
    parser.add_argument("--only", choices=["large", "small"])
    parser.add_argument("--chart", type=Path, default=Path("docs/performance.svg"))
    arguments = parser.parse_args()
    Xcodefs.binary, noise = arguments.binary.resolve(), os.urandom(arguments.mebibytes << 20)
    samples = Samples(WORKLOADS, [peer.name for peer in PEERS])
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as archive:
        run("tar", "-cf", archive.name, "-C", "/usr", *(f"include/{part}" for part in arguments.headers))
        peers = [peer for peer in PEERS if peer.name in arguments.peers]
        for peer in in_turn(peers, arguments.rounds):
            if arguments.only != "small":
                samples.add(peer.name, large_file(peer, arguments.backing, noise))
            if arguments.only != "large":
                samples.add(peer.name, small_files(peer, arguments.backing, Path(archive.name)))
    samples.print_medians()
    samples.print_ratios([peer.name for peer in PEERS[1:-1]])
    speeds = samples.speeds()
    if degraded := speeds.get("the same, two members gone"):
        ratio = degraded["xcodefs"] / speeds["sequential read"]["xcodefs"]
        print(f"\nWith two members gone, xcodefs reads at {ratio:.2f} x its healthy speed.")
    speeds = {workload: speed for workload, speed in speeds.items() if "daemon" not in workload}
    arguments.chart.write_text(draw(speeds, [peer.name for peer in PEERS[:-1]]))


if __name__ == "__main__":
    main()
