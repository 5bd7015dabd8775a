"""Compression: three kinds of files beside btrfs, what noise loses, and text on spinning disks."""

import argparse
import os
import random
import sqlite3
import tempfile
from pathlib import Path

from compare import fresh, read_large, write_large
from filesystems import STORES, Btrfs, Plain, Xcodefs, run
from samples import Results, Samples, in_turn, seconds, warm_memory
from spinning import on_spinning_disks

MIB = 1 << 20
KINDS = ["/usr/include", "a log", "a database dump"]
UNITS = {"write": "s", "read": "s", "space on the disks for": "MB"}
WORKLOADS = {f"{verb} {kind}": unit for kind in KINDS for verb, unit in UNITS.items()}
STREAMS = {f"{verb} {what}": "MB/s" for what in ("noise", "a log, spinning") for verb in ("write", "read")}


class Compressed(Xcodefs):
    name = "zstd"
    create_options = ("--compression", "zstd")


class CompressedBtrfs(Btrfs):
    mount_options = ("compress=zstd:1",)


def words(rng: random.Random) -> list[str]:
    """A few are common, and most are rare."""
    known = ["".join(rng.choices("etaoinshrdlucmfwyp", k=rng.randint(2, 10))) for _ in range(5000)]
    return rng.choices(known, [1 / (rank + 1) for rank in range(len(known))], k=1 << 16)


def log(size: int) -> bytes:
    """As a web server writes it. No frame or extent is long enough to see that it repeats after 32 MiB."""
    rng = random.Random(1)
    vocabulary = words(rng)
    clients = [".".join(str(rng.randrange(256)) for _ in range(4)) for _ in range(3000)]
    agents = [f"Mozilla/5.0 (X11; Linux x86_64; rv:{n}.0) Gecko/20100101 Firefox/{n}.0" for n in range(100, 130)]
    text = bytearray()
    second = 0
    while len(text) < 32 * MIB:
        second += rng.random() < 0.2
        clock = f"{second // 3600 % 24:02}:{second // 60 % 60:02}:{second % 60:02}"
        request = f"GET /{'/'.join(rng.choices(vocabulary, k=rng.randint(1, 3)))} HTTP/1.1"
        answer = f"{rng.choice([200] * 8 + [304, 404])} {int(rng.expovariate(1e-4))}"
        text += (
            f'{rng.choice(clients)} - - [02/Jan/2027:{clock}] "{request}" {answer} "{rng.choice(agents)}"\n'.encode()
        )
    return bytes(text[: 32 * MIB]) * (size // (32 * MIB))


def dump(size: int) -> bytes:
    """SQLite's, of a table of orders. It repeats likewise."""
    rng = random.Random(2)
    vocabulary = words(rng)
    database = sqlite3.connect(":memory:")
    database.execute("create table orders (id, customer, placed, price, state, note)")
    for n in range(300_000):
        note = " ".join(rng.choices(vocabulary, k=rng.randint(3, 12)))
        state = rng.choice(["open", "paid", "shipped"])
        row = (
            n,
            f"{rng.choice(vocabulary)}@example.org",
            1_700_000_000 + 7 * n,
            rng.randrange(99999) / 100,
            state,
            note,
        )
        database.execute("insert into orders values (?, ?, ?, ?, ?, ?)", row)
    return "\n".join(database.iterdump()).encode()[: 32 * MIB] * (size // (32 * MIB))


def raw_bytes(fs: Plain) -> float:
    """On all the disks together, with parity and metadata. It leaves out what is set aside and still empty."""
    if not fs.takes_devices:
        return int(run("du", "-scB1", *fs.stores).splitlines()[-1].split()[0])
    lines = run("btrfs", "filesystem", "df", "--raw", fs.at).splitlines()
    used = {line.partition(",")[0]: int(line.rpartition("used=")[2]) for line in lines}
    return used["Data"] * STORES / (STORES - 2) + 3 * used["Metadata"]


def store(fs: Plain, kind: str, data: bytes | Path) -> Results:
    """`data` is a file's contents, or an archive."""
    fs.remount()
    before = raw_bytes(fs)
    warm_memory()
    if isinstance(data, Path):
        yield f"write {kind}", seconds(lambda: run("tar", "-xf", data, "-C", fs.at), fs.make_durable)
    else:
        yield f"write {kind}", seconds(lambda: write_large(fs, data))
    fs.remount()
    yield f"space on the disks for {kind}", (raw_bytes(fs) - before) / 1e6
    warm_memory()
    if isinstance(data, Path):
        yield f"read {kind}", seconds(lambda: run("sh", "-c", 'tar -c -C "$0" include | wc -c', fs.at))
    else:
        yield f"read {kind}", seconds(lambda: read_large(fs))


def stream(fs: Plain, what: str, data: bytes) -> Results:
    warm_memory()
    yield f"write {what}", len(data) / 1e6 / seconds(lambda: write_large(fs, data))
    fs.remount()
    warm_memory()
    yield f"read {what}", len(data) / 1e6 / seconds(lambda: read_large(fs))


def beside_btrfs(backing: Path, rounds: int, text: bytes) -> None:
    samples = Samples(WORKLOADS, [Compressed.name, CompressedBtrfs.name])
    peers: list[type[Plain]] = [Compressed, CompressedBtrfs]
    with tempfile.NamedTemporaryFile(dir="/dev/shm") as archive:
        run("tar", "-cf", archive.name, "-C", "/usr", "include")
        contents: list[bytes | Path] = [Path(archive.name), text, dump(len(text))]
        for peer in in_turn(peers, rounds):
            for kind, data in zip(KINDS, contents, strict=True):
                with fresh(peer, backing) as fs:
                    samples.add(peer.name, store(fs, kind, data))
    samples.print_medians()
    samples.print_ratios([CompressedBtrfs.name])


def beside_plain(backing: Path, rounds: int, text: bytes) -> None:
    samples = Samples(STREAMS, [Compressed.name, Xcodefs.name])
    noise = os.urandom(len(text))
    # A few hundredths take many rounds to see.
    for peer in in_turn([Compressed, Xcodefs], 3 * rounds):
        with fresh(peer, backing) as fs:
            samples.add(peer.name, stream(fs, "noise", noise))
    for peer in in_turn([Compressed, Xcodefs], rounds):
        with on_spinning_disks(peer) as fs:
            samples.add(peer.name, stream(fs, "a log, spinning", text))
    samples.print_medians()
    samples.print_ratios([Xcodefs.name])


def main() -> None:
    parts = {"btrfs": beside_btrfs, "plain": beside_plain}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("binary", type=Path)
    parser.add_argument("--backing", type=Path, default=Path("/var/tmp"), help="needs 2 GiB")
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--beside", choices=parts, help="only that peer")
    arguments = parser.parse_args()
    Xcodefs.binary = arguments.binary.resolve()
    text = log(1 << 30)
    for name in [arguments.beside] if arguments.beside else parts:
        parts[name](arguments.backing, arguments.rounds, text)


if __name__ == "__main__":
    main()
