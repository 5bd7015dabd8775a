"""Grows a pool tenfold, in files and in bytes, and measures operations, mounts and memory at both sizes."""

import os
import random
import subprocess
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from compare import fresh, seconds
from filesystems import Plain, Xcodefs, run

GIB = 1 << 30
SAMPLES = 3000


class Watched(Xcodefs):
    """Runs the daemon as a child, so that it can be measured and killed."""

    daemon: subprocess.Popen[bytes]
    peak_mib = 0.0

    def mount(self, missing: int = 0) -> None:
        self.daemon = subprocess.Popen([self.binary, "mount", "-f", *self.stores, self.at], stderr=subprocess.PIPE)
        assert self.daemon.stderr and b"mounted pool" in self.daemon.stderr.readline()

    def note_peak(self) -> None:
        status = Path(f"/proc/{self.daemon.pid}/status").read_text()
        self.peak_mib = max(self.peak_mib, int(status.split("VmHWM:")[1].split()[0]) / 1024)

    def unmount(self) -> None:
        self.note_peak()
        super().unmount()
        self.daemon.wait()


def microseconds(operation: Callable[[int], object]) -> float:
    return seconds(lambda: [operation(n) for n in range(SAMPLES)]) / SAMPLES * 1e6


def mounts(fs: Watched) -> dict[str, float]:
    clean, crashed = [], []
    for _ in range(5):
        fs.unmount()
        clean.append(seconds(fs.mount))
        (fs.at / "logged").write_bytes(b"x")
        fs.make_durable()
        fs.daemon.kill()
        fs.daemon.wait()
        run("umount", fs.at)
        crashed.append(seconds(fs.mount))
    return {"mount, ms": median(clean) * 1e3, "mount after a kill, ms": median(crashed) * 1e3, "peak MiB": fs.peak_mib}


def files(fs: Watched, have: int, count: int) -> dict[str, float]:
    """Half of them lie in one directory, and the rest in directories of 1,000."""

    def path(n: int) -> str:
        return f"{fs.at}/{'flat' if n % 2 else n // 2000}/{n * 2654435761 % 2**32:08x}.dat"

    def make(first: int) -> None:
        os.makedirs(f"{fs.at}/{first // 2000}")
        for n in range(first, first + 2000):
            os.mknod(path(n))

    (fs.at / "flat").mkdir(exist_ok=True)
    with ThreadPoolExecutor(4) as threads:
        list(threads.map(make, range(have, count, 2000)))
    fs.remount()
    picks = [path(n) for n in random.sample(range(count), SAMPLES)]
    return {
        "stat, cold, µs": microseconds(lambda n: os.stat(picks[n])),
        "create and write, µs": microseconds(lambda n: Path(f"{picks[n]}.new").write_bytes(bytes(1024))),
        "delete, µs": microseconds(lambda n: os.unlink(f"{picks[n]}.new")),
        **mounts(fs),
    }


def gibibytes(fs: Watched, have: int, count: int) -> dict[str, float]:
    chunk, start = os.urandom(1 << 20), time.perf_counter()
    with open(fs.at / "large", "ab", buffering=0) as file:
        for _ in range((count - have) << 10):
            file.write(chunk)
        os.fsync(file.fileno())
    figures = {"write, s for each GiB": (time.perf_counter() - start) / (count - have)}
    fs.remount()
    with open(fs.at / "large", "r+b", buffering=0) as file:
        places = [random.randrange(count * GIB >> 12) << 12 for _ in range(2 * SAMPLES)]
        figures["random read, µs"] = microseconds(lambda n: os.pread(file.fileno(), 4096, places[n]))
        figures["random write, µs"] = microseconds(lambda n: os.pwrite(file.fileno(), chunk[:4096], places[-1 - n]))
    return figures | mounts(fs)


def measure(grow: Callable[[Watched, int, int], dict[str, float]], small: int) -> None:
    fs: Plain
    with fresh(Watched, Path("/var/tmp")) as fs:
        assert isinstance(fs, Watched)
        before, after = grow(fs, 0, small), grow(fs, small, 10 * small)
        metadata_bytes = (fs.stores[0] / "meta/pages").stat().st_blocks * 512
    print(f"\n| {grow.__name__} | {small:,} | {10 * small:,} | growth |\n|---|---|---|---|")
    for name in before:
        print(f"| {name} | {before[name]:.1f} | {after[name]:.1f} | {after[name] / before[name]:.2f} x |")
    print(f"Metadata on each member at the end: {metadata_bytes / 1e6:.1f} MB", flush=True)


if __name__ == "__main__":
    Xcodefs.binary = Path(sys.argv[1]).resolve()
    measure(gibibytes, 2)
    measure(files, 100_000)
