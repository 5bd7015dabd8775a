"""Measures operations, mounts and memory on two pools, one ten times the size of the other, in alternating rounds."""

import os
import random
import subprocess
import sys
import tempfile
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from compare import fresh, read_large
from filesystems import Xcodefs, run
from samples import seconds

BACKING = Path("/var/tmp")
CHUNK = os.urandom(1 << 20)
ROUNDS = 9
SAMPLES = 400
Figures = dict[str, float]


class Watched(Xcodefs):
    """Runs the daemon as a child, so that it can be measured and killed."""

    daemon: subprocess.Popen[bytes]
    peak_mib = 0.0

    def mount(self, missing: int = 0) -> None:
        self.daemon = subprocess.Popen([self.binary, "mount", "-f", *self.stores, self.at], stderr=subprocess.PIPE)
        assert self.daemon.stderr and b"mounted pool" in self.daemon.stderr.readline()

    def unmount(self) -> None:
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        self.peak_mib = max(self.peak_mib, int(status.split("VmHWM:")[1].split()[0]) / 1024)
        super().unmount()
        self.daemon.wait()

    def append(self, name: str, mebibytes: int) -> None:
        with open(self.at / name, "ab", buffering=0) as file:
            for _ in range(mebibytes):
                file.write(CHUNK)
            os.fsync(file.fileno())

    def time_mounts(self) -> Figures:
        self.unmount()
        clean = seconds(self.mount)
        (self.at / "logged").write_bytes(b"x")
        self.make_durable()
        self.daemon.kill()
        self.daemon.wait()
        run("umount", self.at)
        return {"mount, ms": clean * 1e3, "mount after a kill, ms": seconds(self.mount) * 1e3}


def microseconds(operation: Callable[[int], object]) -> float:
    return seconds(lambda: [operation(n) for n in range(SAMPLES)]) / SAMPLES * 1e6


class LargeFile:
    name = "GiB in one file"

    def fill(self, fs: Watched, gibibytes: int) -> None:
        fs.append("large", gibibytes << 10)

    def measure(self, fs: Watched, gibibytes: int) -> Figures:
        with open(fs.at / "large", "r+b", buffering=0) as file:

            def place() -> int:
                return random.randrange(gibibytes << 18) << 12

            figures = {
                "random 4 KiB read, µs": microseconds(lambda _: os.pread(file.fileno(), 4096, place())),
                "random 4 KiB write, µs": microseconds(lambda _: os.pwrite(file.fileno(), CHUNK[:4096], place())),
            }
        figures["write 128 MiB, ms"] = seconds(lambda: fs.append("more", 128)) * 1e3
        os.unlink(fs.at / "more")
        return figures


class ManyFiles:
    def __init__(self, name: str, in_a_directory: int) -> None:
        self.name, self.in_a_directory = name, in_a_directory

    def path(self, fs: Watched, n: int) -> str:
        """Neighbours in number are far apart in name."""
        return f"{fs.at}/{n // self.in_a_directory}/{n * 2654435761 % 2**32:08x}.dat"

    def fill(self, fs: Watched, count: int) -> None:
        def make(first: int) -> None:
            os.makedirs(os.path.dirname(self.path(fs, first)), exist_ok=True)
            for n in range(first, first + 1000):
                os.mknod(self.path(fs, n))

        with ThreadPoolExecutor(4) as threads:
            list(threads.map(make, range(0, count, 1000)))
            # With every inode in the kernel's cache, two streams fill the buffers for writing and for reading.
            fs.append("large", 512)
            with open(fs.at / "large", "rb") as file:
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)
            for stream in [threads.submit(fs.append, "more", 512), threads.submit(read_large, fs)]:
                stream.result()

    def measure(self, fs: Watched, count: int) -> Figures:
        picks = [self.path(fs, n) for n in random.sample(range(count), SAMPLES)]
        return {
            "`stat`, µs": microseconds(lambda n: os.stat(picks[n])),
            "create and write 1 KiB, µs": microseconds(lambda n: Path(f"{picks[n]}.new").write_bytes(CHUNK[:1024])),
            "delete, µs": microseconds(lambda n: os.unlink(f"{picks[n]}.new")),
        }


def compare_sizes(shape: LargeFile | ManyFiles, size: int) -> tuple[str, dict[str, str]]:
    """The shape's column of the table: its heading, and its cell in each row that it has."""
    with fresh(Watched, BACKING) as small, fresh(Watched, BACKING) as large:
        pools = {size: small, 10 * size: large}
        samples: dict[str, dict[int, list[float]]] = defaultdict(lambda: defaultdict(list))
        for own_size, fs in pools.items():
            shape.fill(fs, own_size)
        for own_size, fs in [*pools.items()] * ROUNDS:
            fs.remount()
            for name, value in (shape.measure(fs, own_size) | fs.time_mounts()).items():
                samples[name][own_size].append(value)
        for own_size, fs in pools.items():
            samples["the daemon's peak memory, MiB"][own_size] = [fs.peak_mib]
            metadata_bytes = (fs.stores[0] / "meta/pages").stat().st_blocks * 512
            samples["metadata on each member, MB"][own_size] = [metadata_bytes / 1e6]
    cells = {name: " / ".join(f"{median(own):.0f}" for own in by_size.values()) for name, by_size in samples.items()}
    return f"{size:,} / {10 * size:,} {shape.name}", cells


def print_table(columns: dict[str, dict[str, str]]) -> None:
    print("| |", " | ".join(columns), "|")
    print("|---" * (len(columns) + 1) + "|")
    names = dict.fromkeys(name for cells in columns.values() for name in cells)
    # The rows that every shape has come last.
    for name in sorted(names, key=lambda name: all(name in cells for cells in columns.values())):
        print(f"| {name} |", " | ".join(cells.get(name, "") for cells in columns.values()), "|", flush=True)


def write_to_slow_disks() -> None:
    with tempfile.TemporaryDirectory(dir=BACKING) as real, tempfile.TemporaryDirectory(dir=BACKING) as slow:
        run("bindfs", "--write-rate=50M", real, slow)
        try:
            with fresh(Watched, Path(slow)) as fs:
                speed = 1024 * len(CHUNK) / 1e6 / seconds(lambda: fs.append("large", 1024))
        finally:
            run("umount", "-l", slow)
    print(f"\nOn members that take 50 MiB/s together, a writer gets {speed:.0f} MB/s. Peak: {fs.peak_mib:.0f} MiB.")


if __name__ == "__main__":
    Xcodefs.binary = Path(sys.argv[1]).resolve()
    columns = [
        compare_sizes(LargeFile(), 2),
        compare_sizes(ManyFiles("empty files, 1,000 to a directory", 1000), 100_000),
        compare_sizes(ManyFiles("empty files in one directory", 1_000_000), 100_000),
    ]
    print_table(dict(columns))
    write_to_slow_disks()
