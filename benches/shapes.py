"""The daemon's memory and processor time for the worst shapes of files, at two sizes ten times apart.

A shape is a generator that does one step of work and then yields the step's name. Each step is measured until the
daemon rests. Prints each step's figures, and then a table with a row for each shape.
"""

import argparse
import os
import random
import resource
import shutil
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path

from daemon import Daemon, new_pool
from filesystems import run

MEMBERS = 5
# A daemon that passes this is killed, to spare the machine.
KILL_MIB = 2048
# If a step takes less than this at the larger size, its growth is noise.
LEAST_SECONDS = 0.3
NOISE = os.urandom(1 << 20)
Steps = Iterator[str]


def add_and_rebalance(pool: Daemon) -> None:
    """The remount puts the last bytes into stripes, where the mover finds them."""
    pool.remount()
    new = pool.members[0].with_name(f"member{len(pool.members)}")
    new.mkdir()
    pool.command("add", new)
    pool.members.append(new)
    pool.command("rebalance")


def write_pieces(path: Path, piece: bytes, offsets: range | list[int]) -> None:
    with open(path, "r+b" if path.exists() else "wb") as file:
        for offset in offsets:
            os.pwrite(file.fileno(), piece, offset)


def clone(original: Path, copy: Path) -> None:
    with open(original, "rb") as source, open(copy, "wb") as target:
        while os.copy_file_range(source.fileno(), target.fileno(), 1 << 30):
            pass


def tiny_files(pool: Daemon, count: int) -> Steps:
    for n in range(count):
        if n % 1000 == 0:
            (pool.at / str(n // 1000)).mkdir()
        (pool.at / f"{n // 1000}/{n}").write_bytes(NOISE[:40])
    yield "create, 40 bytes each"
    add_and_rebalance(pool)
    yield "rebalance"
    for n in random.Random(0).sample(range(count), count):
        (pool.at / f"{n // 1000}/{n}").unlink()
    yield "delete at random"


def scattered_bytes(pool: Daemon, count: int) -> Steps:
    offsets = random.Random(0).sample(range(0, 64 * count, 64), count)
    write_pieces(pool.at / "file", b"x", offsets)
    yield "write one byte in 64"
    write_pieces(pool.at / "file", b"y", offsets[::2])
    yield "overwrite half"
    clone(pool.at / "file", pool.at / "deleted")
    yield "clone"
    add_and_rebalance(pool)
    yield "rebalance"
    os.truncate(pool.at / "file", 0)
    yield "truncate"
    (pool.at / "deleted").unlink()
    yield "delete"


def dense_extents(pool: Daemon, count: int) -> Steps:
    write_pieces(pool.at / "file", b"x", range(0, 2 * count, 2))
    yield "write every other byte"
    size = (pool.at / "file").stat().st_size
    for name in ("covered", "punched"):
        clone(pool.at / "file", pool.at / name)
    yield "clone twice"
    write_pieces(pool.at / "covered", NOISE, range(0, size, len(NOISE)))
    yield "cover with large writes"
    run("fallocate", "--punch-hole", "--length", str(size), pool.at / "punched")
    yield "punch it all"


def huge_directory(pool: Daemon, count: int) -> Steps:
    names = [f"{n * 2654435761 % 2**32:08x}".ljust(250, "x") for n in range(count)]
    for name in names:
        os.mknod(pool.at / name)
    yield "create, with long names"
    run("ls", "-lU", pool.at)
    yield "list"
    for name in names:
        os.rename(pool.at / name, pool.at / name[::-1])
    yield "rename"
    for name in names:
        os.unlink(pool.at / name[::-1])
    yield "delete"


def many_xattrs(pool: Daemon, count: int) -> Steps:
    """A file's names must fit in 64 KiB, so each takes 4,000."""
    files = [pool.at / str(n) for n in range(0, count, 4000)]
    for file in files:
        file.touch()
    for n in range(count):
        os.setxattr(files[n // 4000], f"user.{n % 4000}", NOISE[n % 1000 :][:65536])
    yield "set, 64 KiB each"
    for file in files:
        file.unlink()
    yield "delete the file"


def cloned_block(pool: Daemon, count: int) -> Steps:
    (pool.at / "block").write_bytes(NOISE)
    pool.remount()
    with open(pool.at / "block", "rb") as source, open(pool.at / "clones", "wb") as target:
        for n in range(count):
            os.copy_file_range(source.fileno(), target.fileno(), 4096, n % 16 << 16, n << 13)
    yield "clone 16 blocks"
    add_and_rebalance(pool)
    yield "rebalance"
    (pool.at / "clones").unlink()
    yield "delete"


def open_orphans(pool: Daemon, count: int) -> Steps:
    with ExitStack() as held:
        for _ in range(count):
            descriptor = os.open(pool.at, os.O_TMPFILE | os.O_RDWR)
            held.callback(os.close, descriptor)
            os.write(descriptor, b"x")
        yield "open"
        for _ in range(count // 10):
            (pool.at / "other").write_bytes(b"x")
            (pool.at / "other").unlink()
        yield "delete others meanwhile"
    yield "close"


def deep_tree(pool: Daemon, count: int) -> Steps:
    directory = os.open(pool.at, os.O_RDONLY)
    try:
        for _ in range(count):
            os.mkdir("d", dir_fd=directory)
            parent, directory = directory, os.open("d", os.O_RDONLY, dir_fd=directory)
            os.close(parent)
    finally:
        os.close(directory)
    yield "nest"
    run("rm", "-r", pool.at / "d")
    yield "delete"


def garbage(pool: Daemon, count: int) -> Steps:
    write_pieces(pool.at / "file", NOISE[:4096], range(0, count << 12, 4096))
    yield "write 4 KiB blocks"
    write_pieces(pool.at / "file", NOISE[:4096], random.Random(0).sample(range(0, count << 12, 4096), count // 2))
    yield "overwrite half at random"
    pool.command("rebalance")
    yield "rebalance"


def damaged_stripes(pool: Daemon, count: int) -> Steps:
    write_pieces(pool.at / "file", NOISE[: 1 << 18], range(0, count << 18, 1 << 18))
    pool.remount()
    yield "write 256 KiB blocks"
    for member in pool.members[:3]:
        for column in (member / "data").iterdir():
            write_pieces(column, NOISE[: 1 << 16], range(0, column.stat().st_size - (1 << 16), 1 << 16))
    pool.command("scrub", check=False)
    if pool.status()["state"] != "damaged":
        raise SystemExit("three members were overwritten, and the scrub found no damage")
    yield "scrub, three members ruined"
    (pool.at / "file").unlink()
    yield "delete"


# With the smaller size.
SHAPES: dict[str, tuple[Callable[[Daemon, int], Steps], int]] = {
    shape.__name__.replace("_", "-"): (shape, count)
    for shape, count in [
        (tiny_files, 6000),
        (scattered_bytes, 20_000),
        (dense_extents, 20_000),
        (huge_directory, 6000),
        (many_xattrs, 400),
        (cloned_block, 8000),
        (open_orphans, 1900),
        (deep_tree, 1000),
        (garbage, 8000),
        (damaged_stripes, 200),
    ]
}


@dataclass
class Cost:
    seconds: float
    peak_mib: float
    after_mib: float


def wait_for_rest(pool: Daemon) -> None:
    """Some work only starts at the daemon's next tick, which comes twice a second."""
    pool.sync()
    while True:
        before = pool.processor_seconds()
        time.sleep(0.6)
        if pool.processor_seconds() - before < 0.02:
            return


class Guard(threading.Thread):
    """Kills a daemon that takes too much memory or time, and says which."""

    def __init__(self, pool: Daemon, seconds: float) -> None:
        super().__init__(daemon=True)
        self.pool = pool
        self.seconds = seconds
        self.is_over = threading.Event()
        self.verdict = ""

    def run(self) -> None:
        deadline = time.monotonic() + self.seconds
        while not self.verdict and not self.is_over.wait(0.1):
            try:
                if self.pool.memory_mib("VmRSS") > KILL_MIB:
                    self.verdict = f"killed at {KILL_MIB} MiB"
            except OSError:
                continue  # It is between two mounts.
            if time.monotonic() > deadline:
                self.verdict = f"killed after {self.seconds:.0f} s"
        if self.verdict:
            self.pool.kill()


def measure(name: str, count: int, arguments: argparse.Namespace) -> tuple[dict[str, Cost], str]:
    """The steps that ended, and why the next did not."""
    costs: dict[str, Cost] = {}
    with ExitStack() as undo:
        top = Path(tempfile.mkdtemp(prefix="xcodefs-bench-", dir=arguments.backing))
        undo.callback(shutil.rmtree, top)
        pool = undo.enter_context(new_pool(arguments.binary, [top / f"member{n}" for n in range(MEMBERS)], top))
        guard = Guard(pool, arguments.limit)
        guard.start()
        undo.callback(guard.join)
        undo.callback(guard.is_over.set)
        try:
            start = pool.processor_seconds()
            for step in SHAPES[name][0](pool, count):
                wait_for_rest(pool)
                costs[step] = Cost(pool.processor_seconds() - start, pool.take_peak_mib(), pool.memory_mib("VmRSS"))
                start = pool.processor_seconds()
        except (OSError, SystemExit):
            if not guard.verdict:
                raise
    return costs, guard.verdict


def compare_sizes(name: str, arguments: argparse.Namespace) -> str:
    """The shape's row of the table."""
    count = max(1, round(SHAPES[name][1] * arguments.scale))
    small, small_verdict = measure(name, count, arguments)
    large, large_verdict = measure(name, 10 * count, arguments)
    growths = []
    for step in (step for step in small if step in large):
        before, after = small[step], large[step]
        if after.seconds > LEAST_SECONDS:
            growths.append(after.seconds / before.seconds)
        print(
            f"{name}, {step}: peak {before.peak_mib:.0f} / {after.peak_mib:.0f} MiB,",
            f"afterwards {before.after_mib:.0f} / {after.after_mib:.0f} MiB,",
            f"CPU time {before.seconds:.2f} / {after.seconds:.2f} s",
            flush=True,
        )
    label = f"| {name} | {count:,} / {10 * count:,} |"
    if small_verdict or large_verdict:
        return f"{label} **{small_verdict or 'finished'} / {large_verdict or 'finished'}** | | |"
    runs = [list(small.values()), list(large.values())]
    peaks = " / ".join(f"{max(cost.peak_mib for cost in costs):.0f}" for costs in runs)
    ends = " / ".join(f"{costs[-1].after_mib:.0f}" for costs in runs)
    growth = f"{min(growths):.0f} to {max(growths):.0f} x" if growths else ""
    return f"{label} {peaks} | {ends} | {growth} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=lambda path: Path(path).resolve())
    parser.add_argument("--shapes", nargs="+", choices=SHAPES, default=list(SHAPES))
    parser.add_argument("--scale", type=float, default=1, help="multiplies every size")
    parser.add_argument("--limit", type=float, default=90, help="seconds for one shape at one size")
    parser.add_argument("--backing", type=Path, default=Path("/var/tmp"), help="where the members go")
    arguments = parser.parse_args()
    most_files = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (most_files, most_files))
    if "open-orphans" in arguments.shapes and 10 * SHAPES["open-orphans"][1] * arguments.scale > most_files - 100:
        parser.error(f"open-orphans needs more than {most_files} open files: raise `ulimit -Hn`, or leave it out")
    rows = [compare_sizes(name, arguments) for name in arguments.shapes]
    print("\n| shape | sizes | peak, MiB | at the end, MiB | growth |", "|---|---|---|---|---|", *rows, sep="\n")


if __name__ == "__main__":
    main()
