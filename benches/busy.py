"""How the long jobs and the users share modelled spinning disks.

Each job runs alone, and then beside each load. Prints each run's latencies as it ends, and then a table.
"""

import argparse
import mmap
import os
import random
import shutil
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from daemon import Daemon, new_pool

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "integration"))
from disks import SPINNING, Spindles

MEMBERS = 7
MIB = 1 << 20
NOISE = os.urandom(MIB)
# The timing of a job stops at this multiple of its time on an idle pool.
MAX_SLOWDOWNS = {"rebuild": 4.5, "scrub": 15, "rebalance": 15}
# The mover reads and writes every member, so it gets less data for a run of the same length.
DATA_SHARES = {"rebuild": 1, "scrub": 0.5, "rebalance": 0.15}
ALONE_SECONDS = 2
Operation = Callable[[], object]


@contextmanager
def random_reads(pool: Daemon) -> Iterator[Operation]:
    with open(os.open(pool.at / "data", os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
        blocks = os.fstat(file.fileno()).st_size >> 12
        yield lambda: os.pread(file.fileno(), 4096, random.randrange(blocks) << 12)


@contextmanager
def small_fsyncs(pool: Daemon) -> Iterator[Operation]:
    with open(pool.at / "journal", "wb", buffering=0) as file:

        def append() -> None:
            file.write(NOISE[:4096])
            os.fsync(file.fileno())

        yield append
    (pool.at / "journal").unlink()


@contextmanager
def read_stream(pool: Daemon) -> Iterator[Operation]:
    with open(os.open(pool.at / "data", os.O_RDONLY | os.O_DIRECT), "rb", buffering=0) as file:
        buffer = mmap.mmap(-1, MIB)
        yield lambda: file.readinto(buffer) or file.seek(0)


@contextmanager
def write_stream(pool: Daemon) -> Iterator[Operation]:
    """It goes round in 256 MiB, which is more than the daemon buffers."""
    with open(pool.at / "stream", "wb", buffering=0) as file:
        yield lambda: file.write(NOISE) and file.tell() >= 256 * MIB and file.seek(0)
    (pool.at / "stream").unlink()


# With the seconds from the start of one operation to that of the next, at least.
LOADS = {
    "reads": ("random 4 KiB reads, without a pause", random_reads, 0.0),
    "fsyncs": ("ten 4 KiB fsyncs a second", small_fsyncs, 0.1),
    "read-stream": ("a stream of reads", read_stream, 0.0),
    "write-stream": ("a stream of writes", write_stream, 0.0),
}


@dataclass
class Run:
    seconds: float
    latencies: list[float]

    def rate(self) -> float:
        return len(self.latencies) / self.seconds

    def describe_load(self) -> str:
        ordered = sorted(self.latencies)
        median, p99 = (ordered[int(len(ordered) * share)] * 1e3 for share in (0.5, 0.99))
        return f"{self.rate():.0f} a second, median {median:.1f} ms, p99 {p99:.0f} ms"


def beside(load: str, pool: Daemon, work: Callable[[], float]) -> Run:
    """Runs the load for as long as `work`, which returns its own seconds."""
    _, start_load, period = LOADS[load]
    latencies: list[float] = []
    errors: list[OSError] = []
    is_over = threading.Event()

    def repeat(operation: Operation) -> None:
        try:
            while not is_over.wait(max(0, period - latencies[-1]) if latencies else 0):
                start = time.monotonic()
                operation()
                latencies.append(time.monotonic() - start)
        except OSError as error:
            errors.append(error)

    with start_load(pool) as operation:
        thread = threading.Thread(target=repeat, args=[operation])
        thread.start()
        try:
            seconds = work()
        finally:
            is_over.set()
            thread.join()
    if errors:
        raise errors[0]
    return Run(seconds, latencies)


def pause() -> float:
    time.sleep(ALONE_SECONDS)
    return ALONE_SECONDS


class Job:
    """One kind of job, which can be run again and again on the same data."""

    def __init__(self, name: str, pool: Daemon) -> None:
        self.name = name
        self.pool = pool
        self.was_cut_short = False

    def prepare(self) -> None:
        """Leaves the pool at rest, with cold caches and the job's work to do."""
        pool = self.pool
        pool.unmount()
        if self.name == "rebuild":
            shutil.rmtree(pool.members[0])
            pool.members[0].mkdir()
        pool.mount()
        if self.name == "rebuild":
            self.words: list[str | Path] = ["replace", pool.at, pool.members[0], pool.members[0]]
        elif self.name == "rebalance":
            # Both are seven wide, and a change of code moves everything.
            code = "scode:2,5" if pool.status()["code"] == "xcode" else "xcode"
            self.words = ["rebalance", "--code", code, pool.at]
        else:
            self.words = ["scrub", pool.at]
        # The first commit and the sweep that follow a mount.
        pool.sync()
        time.sleep(0.5)

    def run(self, limit: float | None = None) -> float:
        """At the limit it stops waiting, and the job goes on."""
        start = time.monotonic()
        try:
            subprocess.run([self.pool.binary, *self.words], stdout=subprocess.DEVNULL, timeout=limit, check=True)
            self.was_cut_short = False
        except subprocess.TimeoutExpired:
            self.was_cut_short = True
        return time.monotonic() - start

    def finish(self) -> None:
        while self.pool.status()["activities"]:
            time.sleep(0.5)


def measure(name: str, arguments: argparse.Namespace) -> list[str]:
    """The job's column of the table: its heading, and a cell for each load."""
    mebibytes = max(1, round(arguments.mib * DATA_SHARES[name]))
    with (
        Spindles([2048 + mebibytes] * MEMBERS, arguments.filesystem, costs=SPINNING) as disks,
        tempfile.TemporaryDirectory(prefix="xcodefs-bench-") as top,
        new_pool(arguments.binary, [path / "member" for path in disks.paths], Path(top), arguments.options) as pool,
    ):
        with open(pool.at / "data", "wb", buffering=0) as file:
            for _ in range(mebibytes):
                file.write(NOISE)
        job = Job(name, pool)
        job.prepare()
        idle = job.run()
        column = [f"{name}, {idle:.1f} s idle"]
        for load in arguments.loads:
            job.prepare()
            alone = beside(load, pool, pause)
            shared = beside(load, pool, lambda: job.run(limit=MAX_SLOWDOWNS[name] * idle))
            job.finish()
            ratio = f"{'over ' * job.was_cut_short}{shared.seconds / idle:.1f} x"
            column.append(f"{ratio}; {shared.rate() / alone.rate():.0%}")
            print(f"{LOADS[load][0]}, alone: {alone.describe_load()}")
            print(f"  during a {name} of {mebibytes:,} MiB: {shared.describe_load()}", flush=True)
    return column


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: Path(path).resolve())
    parser.add_argument("--jobs", nargs="+", choices=DATA_SHARES, default=list(DATA_SHARES))
    parser.add_argument("--loads", nargs="+", choices=LOADS, default=list(LOADS))
    parser.add_argument("--mib", type=int, default=1536, help="the data to rebuild; the other jobs get less")
    parser.add_argument("--filesystem", default="ext4", help="of the members")
    parser.add_argument("--options", default="", help="for the mount, such as rebuild_share=80")
    arguments = parser.parse_args()
    columns = [["beside", *(LOADS[load][0] for load in arguments.loads)]]
    columns += [measure(name, arguments) for name in arguments.jobs]
    heading, *rows = (f"| {' | '.join(cells)} |" for cells in zip(*columns, strict=True))
    print("", heading, "|---" * len(columns) + "|", *rows, sep="\n")


if __name__ == "__main__":
    main()
