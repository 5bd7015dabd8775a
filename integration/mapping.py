"""Shared mappings of a file, in this process or in another."""

import contextlib
import fcntl
import mmap
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from operations import opened


@contextlib.contextmanager
def mapped(path: Path, size: int = 0, flags: int = 0) -> Iterator[mmap.mmap]:
    with opened(path, os.O_RDWR | os.O_CREAT | flags) as file:
        if size:
            os.ftruncate(file, size)
        mapping = mmap.mmap(file, 0)
    with mapping:
        yield mapping


def store_and_stay_mapped(path: Path, source: Path) -> subprocess.Popen[bytes]:
    """`munmap` would write the pages back, and so would the `exec` of a child. It ends with its standard input."""
    script = "import mmap, sys; file = open(sys.argv[1], 'r+b'); mapping = mmap.mmap(file.fileno(), 0)"
    script += "; mapping[:] = open(sys.argv[2], 'rb').read(); print(flush=True); sys.stdin.read()"
    words = [sys.executable, "-c", script, str(path), str(source)]
    program = subprocess.Popen(words, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
    assert program.stdout and program.stdout.readline()
    return program


@contextlib.contextmanager
def without_sync_of_everything() -> Iterator[None]:
    """Other tests run meanwhile, and their `sync` would write this one's pages back."""
    with opened(Path(__file__), os.O_RDONLY) as lock:
        fcntl.flock(lock, fcntl.LOCK_SH)
        yield


def sync_everything() -> None:
    with opened(Path(__file__), os.O_RDONLY) as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        os.sync()


def allow_many_dirty_pages(mountpoint: Path) -> None:
    """A FUSE mount otherwise gets about a thousandth of the machine's memory."""
    device = mountpoint.stat().st_dev
    for name, value in (("max_ratio", "100"), ("strict_limit", "0")):
        Path(f"/sys/class/bdi/{os.major(device)}:{os.minor(device)}", name).write_text(value)
