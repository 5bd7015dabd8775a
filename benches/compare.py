"""Runs every workload on xcodefs and its peers, in interleaved rounds. Prints the tables, and draws a chart."""

import argparse
import json
import os
import shutil
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar

from chart import draw
from filesystems import Btrfs, Mergerfs, Plain, Xcodefs, Zfs, run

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
}
Peer = TypeVar("Peer", bound=Plain)
Results = Iterator[tuple[str, float]]


def seconds(*steps: Callable[[], object]) -> float:
    start = time.perf_counter()
    for step in steps:
        step()
    return time.perf_counter() - start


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
        yield "sequential write", len(noise) / 1e6 / seconds(lambda: write_large(fs, noise))
        fs.remount()
        yield "sequential read", len(noise) / 1e6 / seconds(lambda: read_large(fs))
        fs.remount()
        yield "random 4 KiB reads", fio(fs, "large", "--rw=randread")
        if fs.is_redundant:
            fs.remount(missing=2)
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


def print_ratios(speeds: dict[str, dict[str, float]]) -> None:
    """xcodefs's speed over each peer's, in bold where it is the slower."""

    def cell(speed: dict[str, float], name: str) -> str:
        if name not in speed:
            return ""
        ratio = round(speed["xcodefs"] / speed[name], 2)
        return f"**{ratio:.2f} x**" if ratio < 1 else f"{ratio:.2f} x"

    names = [peer.name for peer in PEERS if peer not in (Xcodefs, Plain)]
    measured = {workload: speed for workload, speed in speeds.items() if "xcodefs" in speed}
    print("\n| workload |", " | ".join(f"against {name}" for name in names), "|")
    print("|---" * (len(names) + 1) + "|")
    for workload, speed in measured.items():
        print(f"| {workload} |", " | ".join(cell(speed, name) for name in names), "|")
    if degraded := measured.get("the same, two members gone"):
        ratio = degraded["xcodefs"] / measured["sequential read"]["xcodefs"]
        print(f"\nWith two members gone, xcodefs reads at {ratio:.2f} x its healthy speed.")


def report(samples: dict[str, dict[str, list[float]]], chart: Path) -> None:
    def cell(values: list[float]) -> str:
        digits = 2 if values and max(values) < 50 else 0
        return (
            f"{statistics.median(values):,.{digits}f} ({min(values):,.{digits}f}-{max(values):,.{digits}f})"
            if values
            else ""
        )

    print("| workload |", " | ".join(peer.name for peer in PEERS), "|")
    print("|---" * (len(PEERS) + 1) + "|")
    speeds: dict[str, dict[str, float]] = {}
    for workload, unit in WORKLOADS.items():
        medians = {name: statistics.median(values) for name, values in samples[workload].items()}
        speed = speeds[workload] = {name: 1 / value if unit == "s" else value for name, value in medians.items()}
        if "xcodefs" not in speed:
            continue
        print(f"| {workload}, {unit} |", " | ".join(cell(samples[workload].get(p.name, [])) for p in PEERS), "|")
    print_ratios(speeds)
    chart.write_text(draw(speeds, [peer.name for peer in PEERS[:-1]]))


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
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as archive:
        run("tar", "-cf", archive.name, "-C", "/usr", *(f"include/{part}" for part in arguments.headers))
        peers = [peer for peer in PEERS if peer.name in arguments.peers]
        for turn in range(arguments.rounds):
            for peer in peers[turn % len(peers) :] + peers[: turn % len(peers)]:
                groups = {
                    "large": large_file(peer, arguments.backing, noise),
                    "small": small_files(peer, arguments.backing, Path(archive.name)),
                }
                for workload, value in (r for name, g in groups.items() if arguments.only in (None, name) for r in g):
                    samples[workload][peer.name].append(value)
                    print(f"round {turn + 1}, {peer.name}, {workload}: {value:.2f}", flush=True)
    report(samples, arguments.chart)


if __name__ == "__main__":
    main()
