"""Measures snapshots beside btrfs's: taking, comparing and sending them, and what a thousand cost the live tree.

The second argument, if there is one, chooses some of the parts: scale, crowd, send.
"""

import os
import random
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from statistics import quantiles

from filesystems import Btrfs, Xcodefs, run
from samples import Results, Samples, seconds, warm_memory

BACKING = Path("/var/tmp")
MIB = 1 << 20
CHUNK = os.urandom(MIB)
SIZES = (1000, 100_000, 1_000_000)
IN_A_DIRECTORY = 1000
CHANGES = 100
CROWD = 1000
ROUNDS = 9
PAIRS = 25
SMALL_FILES = 2000
LARGE_MIB = 128
RANDOM_CALLS = 2000
SENT_FILES = 20_000
SENT_MIB = 2048


class XcodefsSnapshots(Xcodefs):
    @property
    def live(self) -> Path:
        return self.at

    def take(self, name: str) -> None:
        run(self.binary, "snapshot", "create", self.at, name)

    def delete(self, names: list[str]) -> None:
        run(self.binary, "snapshot", "delete", self.at, *names)

    def path(self, name: str) -> Path:
        return self.at / ".snapshots" / name

    def diff_words(self, old: str, new: str) -> list[str | Path]:
        return [self.binary, "snapshot", "diff", self.at, old, new]

    def send_words(self, old: str | None, new: str) -> list[str | Path]:
        return [self.binary, "send", *(["--from", old] if old else []), self.at, new]

    def await_rest(self) -> None:
        """Until the background has nothing left to do."""
        while True:
            before = self.daemon_seconds()
            time.sleep(0.4)
            if self.daemon_seconds() - before < 0.02:
                return

    def peak_mib(self) -> float:
        """Since the mount."""
        for process in Path("/proc").glob("[0-9]*"):
            if (process / "cmdline").exists() and self.is_daemon(process):
                return int((process / "status").read_text().split("VmHWM:")[1].split()[0]) / 1024
        raise SystemExit("the daemon has gone")


class BtrfsSnapshots(Btrfs):
    def create(self) -> None:
        super().create()
        run("btrfs", "subvolume", "create", self.live)

    @property
    def live(self) -> Path:
        return self.at / "live"

    def take(self, name: str) -> None:
        run("btrfs", "subvolume", "snapshot", "-r", self.live, self.path(name))

    def delete(self, names: list[str]) -> None:
        run("btrfs", "subvolume", "delete", "-c", *map(self.path, names))

    def path(self, name: str) -> Path:
        return self.at / name

    def diff_words(self, old: str, new: str) -> list[str | Path]:
        """The nearest that it has."""
        return ["btrfs", "send", "-q", "--no-data", "-p", self.path(old), self.path(new)]

    def send_words(self, old: str | None, new: str) -> list[str | Path]:
        parent: list[str | Path] = ["-p", self.path(old)] if old else []
        return ["btrfs", "send", "-q", *parent, self.path(new)]

    def await_rest(self) -> None:
        run("btrfs", "subvolume", "sync", self.at)
        self.make_durable()


Subject = XcodefsSnapshots | BtrfsSnapshots
KINDS = (XcodefsSnapshots, BtrfsSnapshots)


@contextmanager
def created(kind: type[Subject]) -> Iterator[Subject]:
    with tempfile.TemporaryDirectory(dir=BACKING) as top:
        subject = kind(Path(top))
        try:
            subject.create()
            yield subject
        finally:
            subject.destroy()


def piped(words: list[str | Path]) -> float:
    """How long it takes to run them into a pipe that is read."""

    def pipe() -> None:
        with subprocess.Popen(words, stdout=subprocess.PIPE) as producer:
            subprocess.run(["cat"], stdin=producer.stdout, stdout=subprocess.DEVNULL, check=True)
        if producer.returncode:
            raise SystemExit(f"{words} failed")

    return seconds(pipe)


def numbered(top: Path, number: int) -> Path:
    return top / str(number // IN_A_DIRECTORY) / str(number)


def add_files(top: Path, numbers: range, data: bytes = b"") -> None:
    def fill_directory(first: int) -> None:
        numbered(top, first).parent.mkdir(parents=True)
        for number in range(first, first + IN_A_DIRECTORY):
            if data:
                numbered(top, number).write_bytes(data)
            else:
                os.mknod(numbered(top, number))

    with ThreadPoolExecutor(2) as threads:
        list(threads.map(fill_directory, numbers[::IN_A_DIRECTORY]))


def write_large(path: Path, mebibytes: int) -> None:
    with open(path, "wb", buffering=0) as file:
        for _ in range(mebibytes):
            file.write(CHUNK)


def scale(subject: Subject) -> Results:
    chance = random.Random(0)
    for had, size in zip((0, *SIZES), SIZES, strict=False):
        add_files(subject.live, range(had, size))
        subject.take("base")
        subject.await_rest()
        names = ["base"]
        for turn in range(ROUNDS):
            for number in chance.sample(range(size), CHANGES):
                numbered(subject.live, number).write_bytes(CHUNK[:4096])
            names.append(f"{size}-{turn}")
            yield f"create, {size:,} files", 1e3 * seconds(partial(subject.take, names[-1]))
            yield f"diff, {size:,} files", 1e3 * piped(subject.diff_words(*names[-2:]))
            yield f"incremental send, {size:,} files", 1e3 * piped(subject.send_words(names[-2], names[-1]))
        subject.delete(names)


def at_random(path: Path, flags: int, call: Callable[[int, int], object]) -> None:
    descriptor = os.open(path, flags)
    for block in random.Random(0).choices(range(LARGE_MIB * 256), k=RANDOM_CALLS):
        call(descriptor, block * 4096)
    os.close(descriptor)


def prepare_rounds(subject: Subject) -> None:
    for turn in range(PAIRS):
        add_files(subject.live / f"tree{turn}", range(SMALL_FILES), CHUNK[:8192])
        write_large(subject.live / f"large{turn}", LARGE_MIB)


def add_crowd(subject: Subject) -> None:
    """Each has a change of its own in a file that the rounds will use."""
    for number in range(CROWD):
        with open(subject.live / f"large{number % PAIRS}", "r+b") as file:
            os.pwrite(file.fileno(), CHUNK[:4096], number * 4096)
        subject.take(f"crowd{number}")


def one_round(subject: Subject, turn: int) -> Results:
    tree, large = subject.live / f"tree{turn}", subject.live / f"large{turn}"

    def overwrite() -> None:
        with open(large, "r+b", buffering=0) as file:
            for _ in range(LARGE_MIB):
                file.write(CHUNK)

    def cold(work: Callable[[], object]) -> float:
        subject.await_rest()
        Path("/proc/sys/vm/drop_caches").write_text("3")
        return seconds(work, subject.make_durable)

    warm_memory()
    yield "read small files", cold(lambda: piped(["tar", "-cC", tree, "."]))
    yield "read a large file", cold(lambda: piped(["cat", large]))
    yield "read 4 KiB at random", cold(lambda: at_random(large, os.O_RDONLY, lambda fd, at: os.pread(fd, 4096, at)))
    block = CHUNK[:4096]
    yield (
        "overwrite 4 KiB at random",
        cold(lambda: at_random(large, os.O_WRONLY, lambda fd, at: os.pwrite(fd, block, at))),
    )
    yield "overwrite a large file", cold(overwrite)
    yield "delete small files", cold(lambda: shutil.rmtree(tree))


def compare_in_pairs(plain: Subject, other: Subject) -> None:
    """A busy host changes a time by more than snapshots do. So the two run each workload back to back, many times."""
    ratios: dict[str, list[float]] = {}
    for turn in range(PAIRS):
        order = 1 if turn % 2 else -1
        for pair in zip(*[one_round(subject, turn) for subject in (plain, other)[::order]], strict=True):
            (workload, plain_time), (_, other_time) = pair[::order]
            ratios.setdefault(workload, []).append(other_time / plain_time)
    for workload, found in ratios.items():
        low, middle, high = quantiles(found)
        print(f"| {workload} | {middle:.2f} x ({low:.2f}-{high:.2f}) |", flush=True)


def crowd(kind: type[Subject]) -> None:
    with created(kind) as without, created(kind) as crowded:
        prepare_rounds(without)
        prepare_rounds(crowded)
        add_crowd(crowded)
        print(f"\n| time with {CROWD:,} snapshots, against none | {kind.name} |\n|---|---|")
        compare_in_pairs(without, crowded)
        names = [f"crowd{number}" for number in range(CROWD)]
        deleting = seconds(lambda: crowded.delete(names), crowded.await_rest)
        print(f"Deleting them all, until the background rests: {deleting:.1f} s")
        if isinstance(crowded, XcodefsSnapshots) and isinstance(without, XcodefsSnapshots):
            print(f"Peak memory: {crowded.peak_mib():.0f} MiB, and {without.peak_mib():.0f} without", flush=True)


def send(subject: Subject) -> Results:
    shapes: dict[str, Callable[[Path], None]] = {
        "large": lambda top: write_large(top / "file", SENT_MIB),
        "small": lambda top: add_files(top, range(SENT_FILES), CHUNK[:8192]),
    }
    for shape, fill in shapes.items():
        (top := subject.live / shape).mkdir()
        fill(top)
        subject.take(shape)
        read = ["find", str(subject.path(shape)), "-type", "f", "-exec", "cat", "{}", "+"]
        ways: dict[str, Callable[[], object]] = {
            "read": partial(subprocess.run, read, stdout=subprocess.DEVNULL, check=True),
            "send": partial(piped, subject.send_words(None, shape)),
        }
        for _ in range(ROUNDS):
            for way, work in ways.items():
                subject.remount()
                warm_memory()
                yield f"{way}, {shape} files", seconds(work)
        shutil.rmtree(top)


def compare(part: Callable[[Subject], Results], unit: str) -> None:
    samples = Samples({}, [kind.name for kind in KINDS])
    for kind in KINDS:
        with created(kind) as subject:
            results = list(part(subject))
        samples.units |= {workload: unit for workload, _ in results}
        samples.add(kind.name, iter(results))
    samples.print_medians()


def main() -> None:
    Xcodefs.binary = Path(sys.argv[1]).resolve()
    parts = sys.argv[2].split(",") if sys.argv[2:] else ["scale", "crowd", "send"]
    if "scale" in parts:
        compare(scale, "ms")
    if "crowd" in parts:
        for kind in KINDS:
            crowd(kind)
    if "send" in parts:
        compare(send, "s")


if __name__ == "__main__":
    main()
