"""Random file operations, each with what the model expects of it.

A change is one request to the daemon, so a crash must keep it whole or not at all. That is why writes are under 1 MiB,
and why those through the page cache are whole pages: the kernel would split others.
"""

import contextlib
import ctypes
import enum
import errno
import mmap
import os
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path

from model import File, Tree, Violation, with_file, without

DIRECTORIES = ("a", "b")
NAMES = [f"{directory}/{n}" for directory in DIRECTORIES for n in range(8)]
MAX_OFFSET = 2 << 20
LENGTHS = (100, 5000, 70_000, 900_000)
TAG = "user.tag"
PUNCH_HOLE_AND_KEEP_SIZE = 3

_libc = ctypes.CDLL(None, use_errno=True)
_libc.fallocate64.argtypes = (ctypes.c_int, ctypes.c_int, ctypes.c_int64, ctypes.c_int64)


class Kind(enum.Enum):
    CHANGE = "changes"
    READ = "reads"
    SYNC = "syncs"


@dataclass(frozen=True)
class Operation:
    kind: Kind
    what: str
    perform: Callable[[], object]
    after: Tree | None = None


@contextlib.contextmanager
def opened(path: Path, flags: int) -> Iterator[int]:
    descriptor = os.open(path, flags)
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def noise_or_digits(rng: random.Random, size: int) -> bytes:
    """Two times in three it compresses to about half."""
    data = rng.randbytes(size)
    return data.hex().encode()[:size] if rng.randrange(3) else data


def read(path: Path, offset: int, length: int, flags: int = os.O_DIRECT) -> bytes:
    """A short read may only mean that the next one fails."""
    data = b""
    with opened(path, os.O_RDONLY | flags) as descriptor:
        while len(data) < length and (more := os.pread(descriptor, length - len(data), offset + len(data))):
            data += more
    return data


def compare(path: Path, offset: int, found: bytes, expected: bytes) -> None:
    if found != expected:
        wrong = next((n for n, (a, b) in enumerate(zip(found, expected, strict=False)) if a != b), None)
        if wrong is None:
            raise Violation(f"{path} gave {len(found)} bytes at {offset}, and not {len(expected)}")
        here = slice(wrong, wrong + 8)
        raise Violation(f"{path} has {found[here].hex()} at {offset + wrong}, and not {expected[here].hex()}")


def read_tree(top: Path) -> Tree:
    """From the daemon, and not from the kernel's cache."""
    tree = {}
    for path in (path for directory in DIRECTORIES for path in (top / directory).iterdir()):
        info = path.stat()
        tag = os.getxattr(path, TAG) if TAG in os.listxattr(path) else b""
        tree[str(path.relative_to(top))] = File(read(path, 0, info.st_size + 1), tag, info.st_ino)
    return tree


def _all_of(done: int, asked: int) -> None:
    if done != asked:
        raise Violation(f"only {done} of {asked} bytes were taken")


class Chooser:
    """Makes up the operations for the directory `top`. All threads read and clone `archive`, and none changes it."""

    def __init__(self, top: Path, archive: dict[Path, bytes], seed: str) -> None:
        self.top = top
        self.archive = archive
        self.random = random.Random(seed)

    def choose(self, tree: Tree) -> Operation:
        name = self.random.choice(NAMES)
        if name not in tree:
            return self._link(tree, name) if tree and self.random.random() < 0.2 else self._create(tree, name)
        weights = {
            self._write: 30,
            self._read: 15,
            self._read_archive: 10,
            self._sync: 8,
            self._clone: 8,
            self._rename: 5,
            self._truncate: 4,
            self._punch: 4,
            self._tag: 3,
            self._unlink: 3,
            self._list: 2,
        }
        return self.random.choices(list(weights), list(weights.values()))[0](tree, name)

    def _range(self, size: int) -> tuple[int, int]:
        """An offset, often the end of the file and at times past it, and a length."""
        offset = self.random.choice((size, self.random.randint(0, size), self.random.randint(0, size + 100_000)))
        return offset % MAX_OFFSET, self.random.randint(1, self.random.choice(LENGTHS))

    def _create(self, tree: Tree, name: str) -> Operation:
        def perform() -> None:
            os.close(os.open(self.top / name, os.O_CREAT | os.O_EXCL | os.O_WRONLY))

        return Operation(Kind.CHANGE, f"create {name}", perform, {**tree, name: File()})

    def _link(self, tree: Tree, name: str) -> Operation:
        old = self.random.choice(sorted(tree))
        after = {**tree, name: tree[old]}
        return Operation(Kind.CHANGE, f"link {old} {name}", lambda: os.link(self.top / old, self.top / name), after)

    def _unlink(self, tree: Tree, name: str) -> Operation:
        return Operation(Kind.CHANGE, f"unlink {name}", (self.top / name).unlink, without(tree, name))

    def _rename(self, tree: Tree, name: str) -> Operation:
        new = self.random.choice(NAMES)
        is_same_file = new in tree and tree[new].inode == tree[name].inode
        after = tree if is_same_file else {**without(tree, name), new: tree[name]}
        return Operation(Kind.CHANGE, f"rename {name} {new}", lambda: os.rename(self.top / name, self.top / new), after)

    def _write(self, tree: Tree, name: str) -> Operation:
        offset, length = self._range(len(tree[name].data))
        flags = self.random.choice((0, os.O_DIRECT))
        if not flags:
            offset -= offset % mmap.PAGESIZE
            length += -length % mmap.PAGESIZE
        data = noise_or_digits(self.random, length)

        def perform() -> None:
            with opened(self.top / name, os.O_WRONLY | flags) as descriptor:
                _all_of(os.pwrite(descriptor, data, offset), length)

        after = with_file(tree, tree[name].written(offset, data))
        return Operation(Kind.CHANGE, f"write {name} {offset}+{length}", perform, after)

    def _truncate(self, tree: Tree, name: str) -> Operation:
        size, _ = self._range(len(tree[name].data))
        after = with_file(tree, tree[name].resized(size))
        return Operation(Kind.CHANGE, f"truncate {name} {size}", lambda: os.truncate(self.top / name, size), after)

    def _punch(self, tree: Tree, name: str) -> Operation:
        offset, length = self._range(len(tree[name].data))

        def perform() -> None:
            with opened(self.top / name, os.O_WRONLY) as descriptor:
                if _libc.fallocate64(descriptor, PUNCH_HOLE_AND_KEEP_SIZE, offset, length):
                    raise OSError(ctypes.get_errno(), errno.errorcode[ctypes.get_errno()])

        after = with_file(tree, tree[name].punched(offset, length))
        return Operation(Kind.CHANGE, f"punch {name} {offset}+{length}", perform, after)

    def _tag(self, tree: Tree, name: str) -> Operation:
        tag = self.random.randbytes(self.random.randint(1, 12))
        after = with_file(tree, replace(tree[name], tag=tag))
        return Operation(Kind.CHANGE, f"tag {name}", lambda: os.setxattr(self.top / name, TAG, tag), after)

    def _clone(self, tree: Tree, name: str) -> Operation:
        others = {self.top / n: file.data for n, file in tree.items() if file.data and file.inode != tree[name].inode}
        source, held = self.random.choice(sorted((others | self.archive).items()))
        start = self.random.randrange(len(held))
        offset, length = self._range(len(tree[name].data))
        data = held[start : start + length]

        def perform() -> None:
            with opened(source, os.O_RDONLY) as reader, opened(self.top / name, os.O_WRONLY) as writer:
                _all_of(os.copy_file_range(reader, writer, len(data), start, offset), len(data))

        after = with_file(tree, tree[name].written(offset, data))
        return Operation(Kind.CHANGE, f"clone {source} {start}+{len(data)} to {name} {offset}", perform, after)

    def _sync(self, tree: Tree, name: str) -> Operation:
        path = self.random.choice((self.top, self.top / name))

        def perform() -> None:
            with opened(path, os.O_RDONLY) as descriptor:
                os.fsync(descriptor)

        return Operation(Kind.SYNC, f"fsync {path}", perform)

    def _list(self, tree: Tree, name: str) -> Operation:
        def perform() -> None:
            found = sorted(f"{each}/{entry}" for each in DIRECTORIES for entry in os.listdir(self.top / each))
            if found != sorted(tree):
                raise Violation(f"{self.top} lists {found}, and not {sorted(tree)}")

        return Operation(Kind.READ, "list", perform)

    def _read(self, tree: Tree, name: str) -> Operation:
        return self._read_part(self.top / name, tree[name].data, self.random.choice((0, os.O_DIRECT, os.O_DIRECT)))

    def _read_archive(self, tree: Tree, name: str) -> Operation:
        return self._read_part(*self.random.choice(list(self.archive.items())), os.O_DIRECT)

    def _read_part(self, path: Path, held: bytes, flags: int) -> Operation:
        offset = self.random.randint(0, len(held))
        length = self.random.randint(1, self.random.choice(LENGTHS))

        def perform() -> None:
            compare(path, offset, read(path, offset, length, flags), held[offset : offset + length])

        return Operation(Kind.READ, f"read {path} {offset}+{length}", perform)
