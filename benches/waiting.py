"""How long requests wait beside a copy, a slow disk and a disk that hangs, on seven modelled spinning disks."""

import argparse
import contextlib
import os
import sqlite3
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path

from daemon import Daemon, new_pool
from filesystems import STORES, run
from samples import seconds, warm_memory

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "integration"))
from disks import SPINNING, Spindles

MIB = 1 << 20
ROUNDS = 5
Rows = Iterator[tuple[str, str]]


def copy_words(path: Path, mebibytes: int) -> list[str]:
    return ["dd", "if=/dev/zero", f"of={path}", "bs=1M", f"count={mebibytes}", "conv=fsync", "status=none"]


def commits_behind_a_copy(pool: Daemon, disks: Spindles) -> Rows:
    for delay, mebibytes in [(0.0, 2048), (0.06, 800)]:
        for n in disks.numbers:
            disks.slow(n, delay)
        warm_memory()
        with contextlib.closing(sqlite3.connect(pool.at / "db", isolation_level=None)) as database:
            database.execute("pragma journal_mode=wal")
            database.execute("create table if not exists t(x)")
            start = time.perf_counter()
            waits = []
            with subprocess.Popen(copy_words(pool.at / f"copy{mebibytes}", mebibytes)) as copy:
                while copy.poll() is None:
                    waits.append(seconds(lambda: database.execute("insert into t values (1)")))
                    time.sleep(0.2)
            speed = mebibytes * MIB / 1e6 / (time.perf_counter() - start)
        yield (
            f"an SQLite commit during a copy at {speed:.0f} MB/s",
            f"median {statistics.median(waits):.2f} s, longest {max(waits):.2f} s",
        )


def a_slow_disk(pool: Daemon, disks: Spindles) -> Rows:
    run(*copy_words(pool.at / "film", 512))
    everyone = pool.members

    def read_with(members: list[Path]) -> float:
        pool.members = members
        pool.remount()
        warm_memory()
        return seconds(lambda: run("dd", f"if={pool.at / 'film'}", "of=/dev/null", "bs=1M"))

    # A transfer is 1 MiB.
    disks.slow(0, MIB / 4e6)
    ratios = [read_with(everyone) / read_with(everyone[1:]) for _ in range(ROUNDS)]
    yield (
        "reading 512 MiB while one disk gives 4 MB/s",
        f"{statistics.median(ratios):.2f} x ({min(ratios):.2f}-{max(ratios):.2f}) the time without that disk",
    )


def a_hung_disk(pool: Daemon, disks: Spindles) -> Rows:
    run(*copy_words(pool.at / "film", 512))
    pool.remount()
    block = os.urandom(256 << 10)

    def write(descriptor: int) -> None:
        with open(descriptor, "wb", buffering=0) as file:
            for _ in range(4):
                file.write(block)
                os.fsync(descriptor)

    def read(n: int) -> None:
        with open(pool.at / "film", "rb", buffering=0) as file:
            os.pread(file.fileno(), 4096, (n + 1) * 10_000_000)

    requests: dict[str, Callable[[int], object]] = {
        "a read": read,
        "a listing": lambda _: os.listdir(pool.at),
        "a `stat`": lambda _: run("stat", "--cached=never", pool.at / "film"),
    }
    descriptors = [os.open(pool.at / str(n), os.O_WRONLY | os.O_CREAT) for n in range(256)]
    disks.slow(0, 15)
    with ThreadPoolExecutor(len(descriptors)) as executor:
        writers = [executor.submit(write, descriptor) for descriptor in descriptors]
        time.sleep(3)
        disks.slow(0, 0)
        for name, request in requests.items():
            longest = max(seconds(partial(request, n)) for n in range(40))
            waiting = sum(not writer.done() for writer in writers)
            yield f"{name}, while {waiting} writers wait for a disk that hangs", f"longest {longest:.2f} s"
    for writer in writers:
        writer.result()


def readers_and_writers(pool: Daemon, _: Spindles) -> Rows:
    def fio(name: str, kind: str, *options: str) -> list[str]:
        return [f"--name={name}", f"--rw={kind}", "--bs=1m", "--size=128m", "--numjobs=16", *options]

    common = ["fio", f"--directory={pool.at}", "--fallocate=none", "--end_fsync=1"]
    run(*common, *fio("old", "write"))
    pool.remount()
    time_taken = seconds(lambda: run(*common, *fio("old", "read"), *fio("new", "write", "--startdelay=1")))
    yield "16 streams are read, and 16 writers join them", f"{32 * 128 * MIB / 1e6 / time_taken:.0f} MB/s in all"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    binary = parser.parse_args().binary.resolve()
    print("| | result | the daemon's peak, MiB |\n|---|---|---|")
    for scenario in (commits_behind_a_copy, a_slow_disk, a_hung_disk, readers_and_writers):
        with (
            Spindles([8192] * STORES, costs=SPINNING) as disks,
            tempfile.TemporaryDirectory(prefix="xcodefs-bench-") as top,
            new_pool(binary, [path / "member" for path in disks.paths], Path(top)) as pool,
        ):
            for what, result in scenario(pool, disks):
                print(f"| {what} | {result} | {pool.take_peak_mib():.0f} |", flush=True)


if __name__ == "__main__":
    main()
