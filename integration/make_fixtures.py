"""Writes a small pool for each code into the directory given, for a release that changes the format."""

import json
import os
import sys
import tempfile
from pathlib import Path

from rig import Lab, noise, put, run, snapshot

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
}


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
    expected = {path: repr(what) for path, what in snapshot(pool.at, attributes=True).items()}
    if name.endswith("with-log"):
        pool.kill()
    else:
        pool.unmount()
    (lab.path / "expected.json").write_text(json.dumps(expected, indent=1))
    return ["expected.json", *(member.name for member in pool.members)]


if __name__ == "__main__":
    for name in POOLS:
        lab = Lab(Path(tempfile.mkdtemp()))
        try:
            run("tar", "-cJf", Path(sys.argv[1], f"{name}.tar.xz").resolve(), "-C", lab.path, *write(name, lab))
        finally:
            lab.close()
