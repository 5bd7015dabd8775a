"""Writes a small pool for each code and each feature into the directory given, or only those that are named."""

import json
import os
import sys
import tempfile
from pathlib import Path

from rig import BINARY, Lab, describe_with_snapshots, noise, put, run, xcodefs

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
}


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


def write(name, lab):
    code, width = POOLS[name]
    pool = lab.pool([lab.directory(f"member{n:02}") for n in range(width)], code)
    # The period is prime, so that no two cells are alike and the archive is still small.
    put(pool / "striped", noise(251) * (3000 if width > 17 else 2000))
    (pool / "directory").mkdir()
    with open(pool / "directory/scattered", "wb", buffering=0) as file:
        for n in range(120):
            os.pwrite(file.fileno(), noise(13, n) * 300, n * 8000)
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
    streams = add_snapshots(pool, is_cut=name.endswith("receive")) if name.startswith("snapshots") else []
    streams = add_flags(pool) if name.startswith("flags") else streams
    expected = describe_with_snapshots(pool.at)
    if name.endswith("with-log") or streams:
        pool.kill()
    else:
        pool.unmount()
    (lab.path / "expected.json").write_text(json.dumps(expected, indent=1))
    return ["expected.json", *streams, *(member.name for member in pool.members)]


if __name__ == "__main__":
    for name in sys.argv[2:] or POOLS:
        lab = Lab(Path(tempfile.mkdtemp()))
        try:
            run("tar", "-cJf", Path(sys.argv[1], f"{name}.tar.xz").resolve(), "-C", lab.path, *write(name, lab))
        finally:
            lab.close()
