"""Writes a small pool for each code and each feature into the directory given, or only those that are named."""

import json
import os
import sys
import tempfile
from pathlib import Path

from rig import BINARY, Lab, describe_with_snapshots, noise, prose, put, run, xcodefs

POOLS = {
    "xcode": ("xcode", 5),
    "xcode-shortened": ("xcode", 4),
    "xcode-with-log": ("xcode", 3),
    "xcode-wide": ("xcode:19", 19),
    "mirror": ("mirror:3", 3),
    "scode": ("scode:2,3", 5),
    "lexicode": ("lexicode", 7),
    "hexacode": ("hexacode", 6),
    "reed-muller": ("rm:1,3", 8),
    "product": ("xcode:3*parity:3", 9),
    "snapshots": ("xcode", 4),
    "snapshots-mid-receive": ("xcode", 4),
    "xicode": ("xicode", 6),
    "xicode-shortened": ("xicode", 10),
    "flags-name-and-spare": ("xcode", 4),
    "compressed": ("xcode", 4),
    "encrypted": ("xcode", 4),
    "encrypted-compressed": ("xcode", 3),
}
# As an editor on Windows would save it, and with an accent that is not composed.
KEY = "\ufeffthe fixture's cle\u0301\r\n".encode()
CREATE = {"encrypted": ["--cipher", "aes-256-gcm"], "encrypted-compressed": ["--cipher", "chacha20-poly1305"]}


def write_streams(pool):
    streams = {"one.stream": ["one"], "three.stream": ["three", "--from", "one"]}
    for name, words in streams.items():
        run("sh", "-c", '"$@" > "$0"', pool.lab.path / name, BINARY, "send", pool.at, *words)
    return list(streams)


def add_snapshots(pool, is_cut):
    """Has every kind of saved row and range under several ids. Returns the names of the streams that it writes."""

    def command(verb, *words):
        xcodefs("snapshot", verb, pool.at, *words)

    put(pool / "small", b"inline when it is overwritten")
    command("create", "one")
    put(pool / "small", b"changed")
    os.truncate(pool / "striped", 100_000)
    (pool / "clone").rename(pool / "directory/clone")
    os.setxattr(pool / "directory/clone", "user.note", b"another")
    command("create", "two \udcff")
    with open(pool / "directory/scattered", "r+b", buffering=0) as file:
        os.pwrite(file.fileno(), noise(17) * 9000, 50_000)
    (pool / "directory/soft").unlink()
    command("restore", "one", "clone")
    command("create", "three")
    streams = write_streams(pool)
    if is_cut:
        command("restore", "one")
        command("delete", "three")
        pool.command("receive", input=(pool.lab.path / "three.stream").read_bytes()[:-40], code=1)
    else:
        pool.command("set", "snapshots=off")
        put(pool / "last \udcff", b"only in the log")
    return streams


def add_flags(pool):
    """With a name and a spare, which the archive leaves out. Returns the names of the streams that it writes."""
    pool.command("set", "name=fixture")
    xcodefs("add", "--spare", pool.at, pool.lab.directory())
    run("chattr", "+i", pool / "striped", pool / "directory")
    xcodefs("snapshot", "create", pool.at, "one")
    run("chattr", "-i", pool / "directory")
    run("chattr", "+a", pool / "directory", pool / "directory/scattered")
    xcodefs("snapshot", "create", pool.at, "three")
    run("chattr", "+ia", pool / "clone")
    pool.sync()
    return write_streams(pool)


def add_compressed(pool):
    """Beside the plain stripes: two levels, noise between frames, frames that are cut, shared, saved and padded."""
    pool.command("set", "compression=zstd")
    put(pool / "text", prose(300_000) + noise(70_000) + bytes(300_000) + prose(50_000, 1))
    for n in range(60):
        (pool / f"directory/small{n}").write_bytes(prose(50 * n, n))
    pool.remount()
    pool.command("set", "compression=zstd:7")
    put(pool / "deeper", prose(250_000, 2))
    xcodefs("snapshot", "create", pool.at, "packed")
    run("cp", pool / "text", pool / "text clone")
    for name in ("text", "deeper"):
        with open(pool / name, "r+b", buffering=0) as file:
            os.pwrite(file.fileno(), noise(5000, 3), 100_001)
    pool.sync()


def add_keys(pool):
    """The key that the archive has has been removed and added again, and is in the second of two slots."""
    other = pool.lab.key_file(noise(32))
    xcodefs("key", "add", "--new-key-file", other, pool.at)
    xcodefs("key", "remove", "--slot", "1", pool.at)
    xcodefs("key", "add", "--new-key-file", pool.key_file, pool.at)
    (pool.lab.path / "key").write_bytes(KEY)
    put(pool / "an entry of several blocks", noise(10_000))
    put(pool / "and one after it", b"only in the log")
    return ["key"]


def write(name, lab):
    code, width = POOLS[name]
    members = [lab.directory(f"member{n:02}") for n in range(width)]
    pool = lab.pool(members, code, key=KEY if name in CREATE else None, create=CREATE.get(name, ()))
    # The period is prime, so that no two cells are alike and the archive is still small.
    # Ciphertext does not compress, so there is less of that.
    periods, run_periods = (800, 10) if pool.key_file else (3000 if width > 17 else 2000, 300)
    put(pool / "striped", noise(251) * periods)
    (pool / "directory").mkdir()
    with open(pool / "directory/scattered", "wb", buffering=0) as file:
        for n in range(120):
            os.pwrite(file.fileno(), noise(13, n) * run_periods, n * 8000)
    run("cp", pool / "striped", pool / "clone")
    os.link(pool / "striped", pool / "directory/hard")
    os.symlink("../striped", pool / "directory/soft")
    os.mknod(pool / "null", 0o20666, os.makedev(1, 3))
    os.mkfifo(pool / "fifo")
    os.setxattr(pool / "clone", "user.note", b"\0\xff")
    run("setfacl", "-m", "u:1234:r,d:g:99:rx", pool / "directory")
    pool.command("scrub")
    pool.remount()
    put(pool / "doomed", b"deleted in a later entry of the log")
    (pool / "doomed").unlink()
    put(pool / "last \udcff", b"inline")
    more = add_snapshots(pool, is_cut=name.endswith("receive")) if name.startswith("snapshots") else []
    more = add_flags(pool) if name.startswith("flags") else more
    if name.endswith("compressed"):
        add_compressed(pool)
    more = add_keys(pool) if pool.key_file else more
    expected = describe_with_snapshots(pool.at)
    if name.endswith("with-log") or more:
        pool.kill()
    else:
        pool.unmount()
    (lab.path / "expected.json").write_text(json.dumps(expected, indent=1))
    return ["expected.json", *more, *(member.name for member in pool.members)]


if __name__ == "__main__":
    for name in sys.argv[2:] or POOLS:
        lab = Lab(Path(tempfile.mkdtemp()))
        try:
            archive = Path(sys.argv[1], f"{name}.tar.xz").resolve()
            # The window must reach from one member's copy of the metadata to the next.
            run("tar", "-I", "xz -9", "-cf", archive, "-C", lab.path, *write(name, lab))
        finally:
            lab.close()
