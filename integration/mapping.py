"""Shared mappings of a file, in this process or in another."""

import contextlib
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
