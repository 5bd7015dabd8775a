"""Times the calls for which keeping the kernel's caches true takes a round trip. Prints a table.

The members are in memory, so the disks do not count. With several binaries, it compares them too.
"""

import argparse
import contextlib
import json
import mmap
import os
import sqlite3
import statistics
import tempfile
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

from filesystems import Mergerfs, Plain, Xcodefs, run

SECONDS = 0.5
NAMES = 1000


def microseconds(call: Callable[[], object]) -> float:
    start, count = time.perf_counter(), 0
    while (now := time.perf_counter()) < start + SECONDS:
        call()
        count += 1
    return (now - start) / count * 1e6


def direct_read_microseconds(path: Path, engine: str) -> float:
    options = f"--ioengine={engine} --iodepth=16 --direct=1 --rw=randread --time_based --runtime=1 --output-format=json"
    report = json.loads(run("fio", "--name=reads", f"--filename={path}", *options.split()))
    return 1e6 / float(report["jobs"][0]["read"]["iops"])


def measure(at: Path) -> Iterator[tuple[str, float]]:
    (at / "directory").mkdir()
    for n in range(NAMES):
        (at / "directory" / str(n)).write_bytes(b"x" * 1000)
    (at / "large").write_bytes(os.urandom(64 << 20))
    small = at / "directory/0"
    yield "open, read and close a cached file", microseconds(small.read_bytes)
    yield f"list {NAMES:,} names again", microseconds(lambda: os.listdir(at / "directory"))
    yield "`stat`", microseconds(small.stat)
    with small.open("r+b", buffering=0) as file:
        yield "`stat` of a file that is open with `O_RDWR`", microseconds(small.stat)
        yield "write 100 bytes", microseconds(lambda: os.pwrite(file.fileno(), b"y" * 100, 0))
    with contextlib.ExitStack() as mappings:
        for n in range(NAMES):
            with (at / "directory" / str(n)).open("r+b") as mapped:
                mappings.enter_context(mmap.mmap(mapped.fileno(), 0))
        yield f"`stat` of one of {NAMES:,} mapped files", microseconds(small.stat)
    with contextlib.closing(sqlite3.connect(at / "database", isolation_level=None)) as database:
        database.executescript("pragma journal_mode=wal; pragma synchronous=full; create table t(x)")
        yield "an SQLite insert, synced", microseconds(lambda: database.execute("insert into t values (1)"))
    for engine in ("libaio", "io_uring"):
        yield f"a direct 4 KiB read, 16 at once, {engine}", direct_read_microseconds(at / "large", engine)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binaries", type=Path, nargs="+")
    parser.add_argument("--rounds", type=int, default=5)
    arguments = parser.parse_args()
    subjects: dict[str, type[Plain]] = {str(binary): Xcodefs for binary in arguments.binaries} | {"mergerfs": Mergerfs}
    samples: dict[str, dict[str, list[float]]] = defaultdict(lambda: defaultdict(list))
    for _ in range(arguments.rounds):
        for name, kind in subjects.items():
            Xcodefs.binary = Path(name).resolve()
            with tempfile.TemporaryDirectory(dir="/dev/shm") as top:
                subject = kind(Path(top))
                try:
                    subject.create()
                    for call, value in measure(subject.at):
                        samples[call][name].append(value)
                finally:
                    subject.destroy()
    print("| µs for one call |", " | ".join(subjects), "|")
    print("|---" * (len(subjects) + 1) + "|")
    for call, by_subject in samples.items():
        print(f"| {call} |", " | ".join(f"{statistics.median(by_subject[name]):,.0f}" for name in subjects), "|")


if __name__ == "__main__":
    main()
