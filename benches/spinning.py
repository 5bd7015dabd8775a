"""What a home server does, on xcodefs and its peers, each over seven modelled spinning disks. Reads start cold."""

import argparse
import json
import os
import random
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from compare import Peer
from filesystems import STORES, Btrfs, Mergerfs, Plain, Xcodefs, Zfs, run
from samples import Results, Samples, in_turn, seconds, warm_memory

sys.path.insert(0, str(Path(__file__).resolve().parent.parent / "integration"))
from disks import SPINNING, Spindles

MIB = 1 << 20
PEERS: list[type[Plain]] = [Xcodefs, Zfs, Btrfs, Mergerfs]
WORKLOADS = {
    "one writer": "MB/s",
    "one reader": "MB/s",
    "four writers": "MB/s",
    "four readers": "MB/s",
    "16 random readers": "a second",
    "4 KiB write + fsync": "a second",
    "write 200 photos": "s",
    "read them": "s",
    "write a file in random 256 KiB pieces": "MB/s",
    "read it in order": "MB/s",
    "the same, after a quiet minute": "MB/s",
    "untar /usr/include": "s",
    "list that tree": "s",
    "read that tree": "s",
    "delete that tree": "s",
    "list a library of 60,000 files": "s",
    "a stream while four scans list it": "MB/s",
}


def fio(kind: str, *options: str) -> tuple[float, float]:
    """MB and operations a second, of all the jobs together. A last sync is part of the time."""
    words = ["fio", "--name=job", "--fallocate=none", "--group_reporting", "--output-format=json", f"--rw={kind}"]
    warm_memory()
    output = run(*words, *options)
    done = json.loads(output[output.index("{") :])["jobs"][0][kind.removeprefix("rand")]
    return done["io_bytes"] / 1e3 / done["runtime"], done["total_ios"] * 1e3 / done["runtime"]


def shell(script: str, directory: Path) -> None:
    run("sh", "-c", f'cd "$0" && {script} > /dev/null', directory)


def streams(fs: Plain) -> Results:
    one = [f"--filename={fs.at / 'large'}", "--size=1g"]
    four = [f"--directory={fs.at}", "--size=256m", "--numjobs=4"]
    for writers, readers, files in [("one writer", "one reader", one), ("four writers", "four readers", four)]:
        yield writers, fio("write", *files, "--bs=1m", "--end_fsync=1")[0]
        fs.remount()
        yield readers, fio("read", *files, "--bs=1m")[0]
    fs.remount()
    yield "16 random readers", fio("randread", *one, "--numjobs=16", "--runtime=5")[1]
    journal = [f"--filename={fs.at / 'journal'}", "--size=64m"]
    yield "4 KiB write + fsync", fio("write", *journal, "--fsync=1", "--runtime=4")[1]


def photos(fs: Plain) -> Results:
    noise = os.urandom(3 * MIB)

    def write() -> None:
        for n in range(200):
            (fs.at / f"{n:03}.jpg").write_bytes(noise[n:])

    warm_memory()
    yield "write 200 photos", seconds(write, fs.make_durable)
    fs.remount()
    yield "read them", seconds(lambda: shell("cat *.jpg", fs.at))


def download(fs: Plain) -> Results:
    def read() -> float:
        fs.remount()
        warm_memory()
        return 512 * MIB / 1e6 / seconds(lambda: shell("cat download", fs.at))

    file = [f"--filename={fs.at / 'download'}", "--size=512m"]
    yield "write a file in random 256 KiB pieces", fio("randwrite", *file, "--bs=256k", "--end_fsync=1")[0]
    yield "read it in order", read()
    time.sleep(60)
    yield "the same, after a quiet minute", read()


def tree(fs: Plain) -> Results:
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as archive:
        run("tar", "-cf", archive.name, "-C", "/usr", "include")
        yield "untar /usr/include", seconds(lambda: run("tar", "-xf", archive.name, "-C", fs.at), fs.make_durable)
    fs.remount()
    yield "list that tree", seconds(lambda: shell("find include -ls", fs.at))
    fs.remount()
    yield "read that tree", seconds(lambda: shell("tar -c include | cat", fs.at))
    fs.remount()
    yield "delete that tree", seconds(lambda: shell("rm -r include", fs.at), fs.make_durable)


def library(fs: Plain) -> Results:
    """Its files have come one by one into any of 300 folders, so those of a folder are not stored together."""
    chance = random.Random(1)
    for n in range(300):
        (fs.at / "library" / str(n)).mkdir(parents=True)
    for _ in range(60_000):
        os.close(os.open(fs.at / f"library/{chance.randrange(300)}/{chance.getrandbits(64):x}", os.O_CREAT))
    fio("write", f"--filename={fs.at / 'film'}", "--size=1g", "--bs=1m", "--end_fsync=1")
    fs.remount()
    yield "list a library of 60,000 files", seconds(lambda: shell("find library -ls", fs.at))
    fs.remount()
    warm_memory()
    with open(fs.at / "film", "rb", buffering=0) as film:
        film.read(32 * MIB)
        scan = "ls -d library/* | xargs -P 4 -n 10 ls -l > /dev/null"
        with subprocess.Popen(["sh", "-c", scan], cwd=fs.at) as scans:
            start = time.perf_counter()
            read_bytes = 0
            while scans.poll() is None and (chunk := film.read(MIB)):
                read_bytes += len(chunk)
            speed = read_bytes / 1e6 / (time.perf_counter() - start)
    yield "a stream while four scans list it", speed


GROUPS: dict[str, Callable[[Plain], Results]] = {
    group.__name__: group for group in (streams, photos, download, tree, library)
}


@contextmanager
def on_spinning_disks(peer: type[Peer]) -> Iterator[Peer]:
    with (
        Spindles([8192] * STORES, None if peer.takes_devices else "ext4", costs=SPINNING) as disks,
        tempfile.TemporaryDirectory(prefix="xcodefs-bench-") as top,
    ):
        fs = peer(Path(top), disks.devices if peer.takes_devices else disks.paths)
        try:
            fs.create()
            yield fs
        finally:
            fs.destroy()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--peers", nargs="+", default=[peer.name for peer in PEERS])
    parser.add_argument("--only", nargs="+", choices=GROUPS, default=list(GROUPS))
    arguments = parser.parse_args()
    Xcodefs.binary = arguments.binary.resolve()
    samples = Samples(WORKLOADS, [peer.name for peer in PEERS])
    for peer in in_turn([peer for peer in PEERS if peer.name in arguments.peers], arguments.rounds):
        for name in arguments.only:
            with on_spinning_disks(peer) as fs:
                samples.add(peer.name, GROUPS[name](fs))
    samples.print_medians()
    samples.print_ratios([peer.name for peer in PEERS[1:]])


if __name__ == "__main__":
    main()
